//! The rights that a container is given.

/// What a node may do. It has no capability that is not listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Privileges {
    pub capabilities: &'static [&'static str],
    /// Mounts file systems: `SYS_ADMIN`, `/dev/fuse`, no AppArmor profile, as Docker's forbids it, and no
    /// SELinux label, under which a tmpfs cannot be resized.
    pub mounts: bool,
    /// Has `/dev/fuse` even if it may not mount.
    pub opens_fuse: bool,
}
