//! Compiles the library that quickens glusterd. The binary carries it into any image.

use std::path::PathBuf;

const SOURCE: &str = "adapters/glusterfs/quicken.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let library = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets it")).join("quicken.so");
    let mut command = cc::Build::new().debug(false).get_compiler().to_command();
    // Linked against no C library, it loads beside whichever one the image has.
    command.args(["-shared", "-fPIC", "-nostdlib", "-fno-stack-protector", "-U_FORTIFY_SOURCE", SOURCE, "-o"]);
    assert!(command.arg(library).status().is_ok_and(|status| status.success()), "cannot compile {SOURCE}");
}
