// Sequences that differ only in their nodes are alike.
fn cluster(faults) {
    let key = [];
    for f in faults {
        key.push([f.site, f.step, f.target, f.nth]);
    }
    key
}
