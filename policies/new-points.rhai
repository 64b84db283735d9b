// Each site is struck once, by the first sequence that ends there.
fn filter(faults) {
    faults[-1].is_new
}

fn cluster(faults) {
    faults[-1].site
}
