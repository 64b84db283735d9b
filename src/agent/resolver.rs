//! Tells the engine's resolver at once that there is no other one.
//!
//! It passes each name or address that it does not know on to the container's own loopback. If nothing answers there,
//! Docker 20.10 does not answer either, and the lookup takes 10 s. A DataNode makes such a lookup as it starts.

use std::io;
use std::net::UdpSocket;

/// Where the engine is told to pass lookups on to.
pub const RESOLVER: &str = "127.0.0.1";
const PORT: u16 = 53;
/// The bits of RFC 1035, 4.1.1: in the third byte of a message, and in the fourth.
const IS_RESPONSE: u8 = 0x80;
const SERVER_FAILURE: u8 = 2;

/// Without the right to that port, such lookups are only slower.
pub fn spawn() {
    std::thread::spawn(|| UdpSocket::bind((RESOLVER, PORT)).and_then(|socket| fail_lookups(&socket)));
}

fn fail_lookups(socket: &UdpSocket) -> io::Result<()> {
    let mut message = [0; 4096];
    loop {
        let (length, asker) = socket.recv_from(&mut message)?;
        message[2] |= IS_RESPONSE;
        message[3] = SERVER_FAILURE;
        // An asker that has gone must not end the service.
        let _ = socket.send_to(&message[..length], asker);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_comes_back_as_a_server_failure_with_its_id_and_question() {
        let [server, asker] = [0; 2].map(|port| UdpSocket::bind((RESOLVER, port)).unwrap());
        asker.connect(server.local_addr().unwrap()).unwrap();
        std::thread::spawn(move || fail_lookups(&server));
        asker.send(b"\x12\x34\x01\x20\0\x01\0\0\0\0\0\0\x02s9\0\0\x01\0\x01").unwrap();
        let mut reply = [0; 64];
        let length = asker.recv(&mut reply).unwrap();
        assert_eq!(reply[..length], *b"\x12\x34\x81\x02\0\x01\0\0\0\0\0\0\x02s9\0\0\x01\0\x01");
    }
}
