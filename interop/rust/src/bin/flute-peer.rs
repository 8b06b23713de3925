//! Drives the sender and receiver of the crate `flute`, without a socket.
//!
//!     flute-peer send CODE CENC PACKETS FILE...
//!     flute-peer receive PACKETS FOLDER
//!
//! PACKETS is a file of datagrams, each after a 32-bit length. CODE is none, rs,
//! rs129, raptor or raptorq. CENC is 0 (none), 1 (zlib), 2 (deflate) or 3 (gzip).

use std::{error::Error, fs, path::Path, rc::Rc, time::SystemTime};

use flute::core::{Oti, UDPEndpoint, lct::Cenc};
use flute::receiver::{MultiReceiver, writer::ObjectWriterFSBuilder};
use flute::sender::{Config, ObjectDesc, Sender, TransferConfig};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const SYMBOL: u16 = 1400;

fn label() -> UDPEndpoint {
    UDPEndpoint::new(None, "239.255.0.1".to_owned(), 4000)
}

fn check<T>(result: flute::error::Result<T>) -> Outcome<T> {
    result.map_err(|error| error.0.into())
}

fn send(code: &str, cenc: &str, packets: &str, files: &[&str]) -> Outcome {
    let oti = check(match code {
        "none" => Ok(Oti::new_no_code(SYMBOL, 60)),
        "rs" => Oti::new_reed_solomon_rs28(SYMBOL, 60, 20),
        "rs129" => Oti::new_reed_solomon_rs28_under_specified(SYMBOL, 60, 20),
        "raptor" => Oti::new_raptor(SYMBOL, 60, 30, 1, 4),
        "raptorq" => Oti::new_raptorq(SYMBOL, 60, 20, 1, 4),
        _ => return Err(format!("unknown code {code}").into()),
    })?;
    let cenc = Cenc::try_from(cenc.parse::<u8>()?).map_err(|()| "unknown CENC")?;
    let mut sender = Sender::new(label(), 1, &oti, &Config::default());
    for file in files {
        let config = TransferConfig::builder().cenc(cenc);
        let kind = "application/octet-stream";
        let object =
            ObjectDesc::create_from_file(Path::new(file), None, kind, true, true, config.build());
        check(sender.add_object(0, check(object)?))?;
    }
    let now = SystemTime::now();
    check(sender.publish(now))?;
    let mut out = Vec::new();
    while let Some(packet) = sender.read(now) {
        out.extend(u32::try_from(packet.len())?.to_be_bytes());
        out.extend(packet);
    }
    Ok(fs::write(packets, out)?)
}

fn receive(packets: &str, folder: &str) -> Outcome {
    let writer = check(ObjectWriterFSBuilder::new(Path::new(folder), true))?;
    let mut receiver = MultiReceiver::new(Rc::new(writer), None, false);
    let input = fs::read(packets)?;
    let mut rest = input.as_slice();
    while let Some((length, tail)) = rest.split_first_chunk() {
        let length = usize::try_from(u32::from_be_bytes(*length))?;
        let packet;
        (packet, rest) = tail.split_at_checked(length).ok_or("cut-off datagram")?;
        check(receiver.push(&label(), packet, SystemTime::now()))?;
    }
    Ok(())
}

fn main() -> Outcome {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["send", code, cenc, packets, ref files @ ..] => send(code, cenc, packets, files),
        ["receive", packets, folder] => receive(packets, folder),
        _ => Err("usage: send CODE CENC PACKETS FILE... | receive PACKETS FOLDER".into()),
    }
}
