//! Drives the crates `raptorq` and `raptor-code` on one source block.

use std::error::Error;
use std::hint::black_box;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder, SourceBlockEncodingPlan,
};

const USAGE: &str = "usage:
  encode raptor|raptorq SIZE SUB_BLOCKS FIRST_ESI COUNT < block > repair symbols
  decode raptor|raptorq SIZE SUB_BLOCKS K < symbols, each after a 32-bit ESI > block
  time-encode, time-decode: the same for raptorq, but print nanoseconds a block";

const ALIGNMENT: u8 = 4;
const TIMING: Duration = Duration::from_millis(150);

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> Outcome<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [verb, code, numbers @ ..] = args.as_slice() else {
        return Err(USAGE.into());
    };
    let numbers: Vec<u32> = numbers
        .iter()
        .map(|n| n.parse())
        .collect::<Result<_, _>>()?;
    let mut input = Vec::new();
    std::io::stdin().read_to_end(&mut input)?;
    let output = run(verb, code, &numbers, &input)?;
    Ok(std::io::stdout().write_all(&output)?)
}

fn run(verb: &str, code: &str, numbers: &[u32], input: &[u8]) -> Outcome<Vec<u8>> {
    match (verb, code, numbers) {
        ("encode", "raptor", &[size, 1, first, count]) => {
            let k = input.len() / size as usize;
            let mut encoder = raptor_code::SourceBlockEncoder::new(input, k)?;
            let esis = first..first + count;
            Ok(esis.flat_map(|esi| encoder.fountain(esi)).collect())
        }
        ("decode", "raptor", &[size, 1, k]) => {
            let mut decoder = raptor_code::SourceBlockDecoder::new(k as usize);
            for (esi, symbol) in records(input, size) {
                decoder.push_encoding_symbol(symbol, esi);
            }
            solved(decoder.decode((k * size) as usize))
        }
        ("encode" | "time-encode", "raptorq", &[size, sub_blocks, first, count]) => {
            let k = u32::try_from(input.len())? / size;
            let config = configure(k, size, sub_blocks)?;
            let plan = SourceBlockEncodingPlan::generate(k.try_into()?);
            let encode = |()| {
                SourceBlockEncoder::with_encoding_plan(0, &config, input, &plan)
                    .repair_packets(first - k, count)
            };
            if verb == "time-encode" {
                return Ok(time(|| (), encode));
            }
            Ok(encode(()).into_iter().flat_map(|p| p.split().1).collect())
        }
        ("decode" | "time-decode", "raptorq", &[size, sub_blocks, k]) => {
            let config = configure(k, size, sub_blocks)?;
            let packets = || -> Vec<EncodingPacket> {
                records(input, size)
                    .map(|(esi, data)| EncodingPacket::new(PayloadId::new(0, esi), data.to_vec()))
                    .collect()
            };
            let decode = |packets| {
                SourceBlockDecoder::new(0, &config, config.transfer_length()).decode(packets)
            };
            let block = solved(decode(packets()))?;
            if verb == "time-decode" {
                return Ok(time(packets, decode));
            }
            Ok(block)
        }
        _ => Err(USAGE.into()),
    }
}

fn configure(k: u32, size: u32, sub_blocks: u32) -> Outcome<ObjectTransmissionInformation> {
    Ok(ObjectTransmissionInformation::new(
        u64::from(k) * u64::from(size),
        size.try_into()?,
        1,
        sub_blocks.try_into()?,
        ALIGNMENT,
    ))
}

fn records(input: &[u8], size: u32) -> impl Iterator<Item = (u32, &[u8])> {
    input
        .chunks_exact(4 + size as usize)
        .filter_map(|record| record.split_first_chunk())
        .map(|(esi, symbol)| (u32::from_be_bytes(*esi), symbol))
}

fn solved(block: Option<Vec<u8>>) -> Outcome<Vec<u8>> {
    Ok(block.ok_or("not enough symbols")?)
}

/// Returns the median time of `work` in nanoseconds, as text. Making its input
/// and dropping its result are not counted.
fn time<I, O>(prepare: impl Fn() -> I, work: impl Fn(I) -> O) -> Vec<u8> {
    let mut samples = Vec::new();
    let began = Instant::now();
    while samples.len() < 5 || began.elapsed() < TIMING {
        let input = prepare();
        let start = Instant::now();
        let _result = black_box(work(input));
        samples.push(start.elapsed());
    }
    samples.sort();
    format!("{}\n", samples[samples.len() / 2].as_nanos()).into_bytes()
}
