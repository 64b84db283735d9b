//! Compiles the libraries that quicken daemons. The binary carries them into any image.

use std::path::PathBuf;

fn main() {
    for target in ["glusterfs", "cephfs"] {
        let source = format!("adapters/{target}/quicken.c");
        println!("cargo::rerun-if-changed={source}");
        let library = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets it")).join(format!("{target}.so"));
        let mut command = cc::Build::new().debug(false).get_compiler().to_command();
        // Linked against no C library, it loads beside whichever one the image has.
        command.args(["-shared", "-fPIC", "-nostdlib", "-fno-stack-protector", "-U_FORTIFY_SOURCE", &source, "-o"]);
        assert!(command.arg(library).status().is_ok_and(|status| status.success()), "cannot compile {source}");
    }
}
