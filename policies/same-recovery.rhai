// Sequences are alike if they end in the same fault, and what comes before it leads to the same recovery.
fn cluster(faults) {
    let last = faults[-1];
    let recovery = if faults.len() > 1 { faults[-2].recovery_path } else { "" };
    [recovery, last.site, last.step, last.node, last.target, last.nth]
}
