//! Debian's kernel in QEMU, without KVM. The script `make-linux`, beside this file, fetches it.

use std::env;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use crate::error::{During, Error, Result};
use crate::wait::{self, Deadline, GLANCE, PATIENCE};
use crate::{Host, Process, quote};

/// A guest's `eth0`.
#[derive(Clone, Copy, Debug)]
pub struct Nic<'a> {
    /// The options of QEMU's socket, such as `path=vm.sock,reconnect=1`.
    pub socket: &'a str,
    /// Its queue pairs. The guest has as many processors.
    pub queues: usize,
    /// Options of `virtio-net-pci`, such as `packed=on`.
    pub device: &'a str,
}

/// A running guest, with BusyBox for its commands.
#[derive(Debug)]
pub struct Linux {
    qemu: Process,
    shell: BufReader<UnixStream>,
}

impl Linux {
    /// Starts QEMU, and waits until the guest takes commands. Its console is the process's log.
    pub fn boot(host: &Host, Nic { socket, queues, device }: Nic<'_>) -> Result<Self> {
        let [kernel, initramfs] = [image("kernel")?, image("initramfs")?].map(quote);
        let shell = format!("{}-shell.sock", host.name());
        // Without KVM, QEMU 7.2 crashes when a vhost-user device unmasks an MSI-X vector.
        let qemu = host.start(&format!(
            "qemu-system-x86_64 -accel tcg -nodefaults -display none -no-reboot -smp {queues} \
             -m 192M -object memory-backend-memfd,id=ram,size=192M,share=on -machine memory-backend=ram \
             -kernel {kernel} -initrd {initramfs} \
             -append 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check cryptomgr.notests' \
             -serial stdio -serial unix:{shell},server=on \
             -chardev socket,id=port,{socket} -netdev vhost-user,id=net,chardev=port,queues={queues} \
             -device virtio-net-pci,netdev=net,romfile=,vectors=0,{device}"
        ))?;
        let stream = wait::until("QEMU to listen", || {
            qemu.check_running()?;
            Ok(UnixStream::connect(host.dir().join(&shell)).ok())
        })?;
        stream.set_read_timeout(Some(GLANCE)).during("set a time-out")?;
        let mut guest = Self { qemu, shell: BufReader::new(stream) };
        guest.answer("the guest's boot")?;
        Ok(guest)
    }

    /// Runs one line with `sh -e`, and returns what it prints. It must succeed.
    pub fn sh(&mut self, script: &str) -> Result<String> {
        writeln!(self.shell.get_mut(), "{script}").during("write to the guest's shell")?;
        self.answer(&format!("`{script}` in the guest"))
    }

    fn answer(&mut self, what: &str) -> Result<String> {
        // Emulation is slow, and slower still beside other tests.
        let deadline = Deadline::after(4 * PATIENCE);
        let mut output = String::new();
        loop {
            let mut line = Vec::new();
            deadline.retry(what, || self.shell.read_until(b'\n', &mut line))?;
            match &*String::from_utf8_lossy(&line) {
                "status 0\n" => return Ok(output.trim().to_owned()),
                "" => {
                    let (status, log) = (self.qemu.wait()?, self.qemu.log());
                    return Err(Error::Unexpected(format!("QEMU ended with {status}: {log}")));
                }
                line if line.starts_with("status ") => {
                    return Err(Error::Unexpected(format!("{what} failed: {output}{line}")));
                }
                line => output += line,
            }
        }
    }
}

fn image(name: &str) -> Result<PathBuf> {
    let home = || PathBuf::from(env::var_os("HOME").unwrap_or_default()).join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").filter(|it| !it.is_empty());
    let path = cache.map_or_else(home, PathBuf::from).join("vswitch/linux-guest").join(name);
    if !path.is_file() {
        let path = path.display();
        return Err(Error::Unexpected(format!(
            "{path} is missing: run tests/src/guest/make-linux"
        )));
    }
    Ok(path)
}
