//! The messages of the vhost-user protocol. Their numbers are in the host's byte order.

use std::os::fd::OwnedFd;

use super::fault::Breach;
use super::memory::SharedRegion;
use super::ring::Addresses;

/// A request's number, its flags, and the length of its body.
pub const HEADER_LEN: usize = 12;
/// The most regions of memory, and so the most file descriptors, in one message.
pub const MAX_REGIONS: usize = 8;
const REGION_LEN: usize = 32;
const MAX_BODY: usize = 8 + MAX_REGIONS * REGION_LEN;

const VERSION: u32 = 1;
const IS_REPLY: u32 = 4;
const WANTS_REPLY: u32 = 8;
/// Beside a ring's index: no file descriptor comes with the message.
const NO_DESCRIPTOR: u64 = 0x100;

/// What a front end asks for. A `u32` that comes first is a ring's index.
#[derive(Debug)]
pub enum Request {
    GetFeatures,
    SetFeatures(u64),
    SetOwner,
    ResetOwner,
    SetMemory(Vec<SharedRegion>),
    SetSize(u32, u32),
    SetAddresses(u32, Addresses),
    SetBase(u32, u32),
    GetBase(u32),
    SetKick(u32, Option<OwnedFd>),
    SetCall(u32, Option<OwnedFd>),
    SetError(u32, Option<OwnedFd>),
    GetProtocolFeatures,
    SetProtocolFeatures(u64),
    GetQueueCount,
    SetEnabled(u32, bool),
    SetMtu(u64),
}

/// The start of a message.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    request: u32,
    /// It is to be answered even if it asks for nothing.
    pub wants_reply: bool,
    /// The length of the body.
    pub len: usize,
}

fn half(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |it| u32::from_ne_bytes(*it))
}

fn word(bytes: &[u8], at: usize) -> u64 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |it| u64::from_ne_bytes(*it))
}

/// The body that holds a ring's index and one number, as one word.
pub fn ring_state(ring: u32, number: u32) -> u64 {
    word([ring, number].map(u32::to_ne_bytes).as_flattened(), 0)
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Header, Breach> {
        let (request, flags, len) = (half(bytes, 0), half(bytes, 4), half(bytes, 8) as usize);
        if flags & !WANTS_REPLY != VERSION {
            return Err(Breach::Version(flags));
        }
        if len > MAX_BODY {
            return Err(Breach::Length { request, len });
        }
        Ok(Header { request, wants_reply: flags & WANTS_REPLY != 0, len })
    }

    /// Reads the body, and the file descriptors that came with the message.
    pub fn request(&self, body: &[u8], mut files: Vec<OwnedFd>) -> Result<Request, Breach> {
        let (request, count) = (self.request, files.len());
        let (value, ring, number) = (word(body, 0), half(body, 0), half(body, 4));
        let (notified, notifiers) = (value as u32 & 0xff, usize::from(value & NO_DESCRIPTOR == 0));
        // Each with the length of its body and its number of file descriptors.
        let (parsed, len, expected) = match request {
            1 => (Request::GetFeatures, 0, 0),
            2 => (Request::SetFeatures(value), 8, 0),
            3 => (Request::SetOwner, 0, 0),
            4 => (Request::ResetOwner, 0, 0),
            5 => {
                let regions = (half(body, 0) as usize).min(MAX_REGIONS + 1);
                // Some front ends send the whole table, however little of it is filled.
                let len = body.len().max(8 + regions * REGION_LEN);
                (Request::SetMemory(memory_table(body, files)), len, regions)
            }
            8 => (Request::SetSize(ring, number), 8, 0),
            9 => {
                let [descriptors, device, driver] = [8, 16, 24].map(|at| word(body, at));
                (Request::SetAddresses(ring, Addresses { descriptors, driver, device }), 40, 0)
            }
            10 => (Request::SetBase(ring, number), 8, 0),
            11 => (Request::GetBase(ring), 8, 0),
            12 => (Request::SetKick(notified, files.pop()), 8, notifiers),
            13 => (Request::SetCall(notified, files.pop()), 8, notifiers),
            14 => (Request::SetError(notified, files.pop()), 8, notifiers),
            15 => (Request::GetProtocolFeatures, 0, 0),
            16 => (Request::SetProtocolFeatures(value), 8, 0),
            17 => (Request::GetQueueCount, 0, 0),
            18 => (Request::SetEnabled(ring, number != 0), 8, 0),
            20 => (Request::SetMtu(value), 8, 0),
            _ => return Err(Breach::Unknown(request)),
        };
        if body.len() != len {
            return Err(Breach::Length { request, len: body.len() });
        }
        if count != expected {
            return Err(Breach::Descriptors { request, count });
        }
        Ok(parsed)
    }

    /// The message that answers this one.
    pub fn reply(&self, value: u64) -> Vec<u8> {
        let header = [self.request, VERSION | IS_REPLY, 8].map(u32::to_ne_bytes);
        [header.as_flattened(), &value.to_ne_bytes()].concat()
    }
}

fn memory_table(body: &[u8], files: Vec<OwnedFd>) -> Vec<SharedRegion> {
    let entries = body.get(8..).unwrap_or_default().chunks_exact(REGION_LEN);
    let region = |(entry, file)| {
        let [guest, len, user, offset] = [0, 8, 16, 24].map(|at| word(entry, at));
        SharedRegion { guest, len, user, offset, file }
    };
    entries.zip(files).map(region).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(header: [u32; 3], body: &[u8]) -> Result<Request, Breach> {
        let bytes = header.map(u32::to_ne_bytes);
        Header::parse(bytes.as_flattened().try_into().unwrap())?.request(body, Vec::new())
    }

    #[test]
    fn the_used_ring_comes_before_the_available_one() {
        let body = [ring_state(3, 0), 0x1000, 0x2000, 0x3000, 0].map(u64::to_ne_bytes);
        let expected = Addresses { descriptors: 0x1000, device: 0x2000, driver: 0x3000 };
        let request = parse([9, 1, 40], body.as_flattened());
        assert!(matches!(request, Ok(Request::SetAddresses(3, at)) if at == expected));
    }

    #[test]
    fn each_defect_of_a_message_is_named() {
        let refusal = |header, body: &[u8]| parse(header, body).unwrap_err().to_string();
        assert!(refusal([1, 2, 0], &[]).contains("version 1"));
        assert!(refusal([99, 1, 0], &[]).contains("request 99, which was not offered"));
        assert!(refusal([2, 1, 4], &[0; 4]).contains("body of 4 bytes"));
        assert!(refusal([5, 1, u32::MAX], &[]).contains("body of 4294967295 bytes"));
        assert!(refusal([5, 1, 8], &[0xff; 8]).contains("body of 8 bytes"));
        assert!(refusal([12, 1, 8], &[0; 8]).contains("0 file descriptors"));
    }
}
