// A crash after one write leaves much the same as a crash before the next, and a read changes nothing.
fn filter(faults) {
    for f in faults {
        if f.when != "before" || !f.writes {
            return false;
        }
    }
    true
}
