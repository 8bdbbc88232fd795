//! The agent's connection to the pager: whole messages, some with descriptors.

use super::sys::{Errno, Fd, O_CLOEXEC, Result, nr};

const AF_UNIX: u8 = 1;
const SOCK_SEQPACKET: usize = 5;
const SOL_SOCKET: i32 = 1;
const SCM_RIGHTS: i32 = 1;
/// No message carries more descriptors.
const MAX_DESCRIPTORS: usize = 4;
const CONTROL_HEADER_BYTES: usize = 16;

pub type Descriptors = [Option<Fd>; MAX_DESCRIPTORS];

/// The kernel's `struct msghdr`.
#[repr(C)]
struct Header {
    name: [usize; 2],
    parts: *const [usize; 2],
    part_count: usize,
    control: *mut Control,
    control_bytes: usize,
    flags: usize,
}

/// A `struct cmsghdr` and its descriptors.
#[derive(Default)]
#[repr(C)]
struct Control {
    bytes: usize,
    level: i32,
    kind: i32,
    descriptors: [u32; MAX_DESCRIPTORS],
}

pub struct Socket(pub Fd);

impl Socket {
    /// Connects to an abstract name.
    pub fn connect(name: &[u8]) -> Result<Self> {
        const NAME_OFFSET: usize = 3;
        // SAFETY: it takes no pointer.
        let socket = Fd(unsafe { syscall!(nr::SOCKET, AF_UNIX, SOCK_SEQPACKET | O_CLOEXEC) }?);
        let mut address = [0_u8; 110];
        address[0] = AF_UNIX;
        address[NAME_OFFSET..][..name.len()].copy_from_slice(name);
        let bytes = NAME_OFFSET + name.len();
        // SAFETY: `address` is a `sockaddr_un` of at least that length.
        unsafe { syscall!(nr::CONNECT, socket.0, address.as_ptr(), bytes) }?;
        Ok(Self(socket))
    }

    pub fn pair() -> Result<(Self, Self)> {
        let mut ends = [0_u32; 2];
        let kind = SOCK_SEQPACKET | O_CLOEXEC;
        // SAFETY: the kernel writes two descriptors.
        unsafe { syscall!(nr::SOCKETPAIR, AF_UNIX, kind, 0, &raw mut ends) }?;
        Ok(ends.map(|end| Self(Fd(end as usize))).into())
    }

    /// The process and the user at the other end.
    pub fn peer(&self) -> Result<(usize, usize)> {
        const SO_PEERCRED: usize = 17;
        let (mut pid_user_and_group, mut bytes) = ([0_u32; 3], 12_u32);
        let (value, bytes) = (&raw mut pid_user_and_group, &raw mut bytes);
        // SAFETY: the kernel writes a `struct ucred`, which has that size.
        unsafe {
            syscall!(
                nr::GETSOCKOPT,
                self.0.0,
                SOL_SOCKET,
                SO_PEERCRED,
                value,
                bytes
            )
        }?;
        Ok((
            pid_user_and_group[0] as usize,
            pid_user_and_group[1] as usize,
        ))
    }

    pub fn send(&self, message: &[u8], enclosed: &[Option<&Fd>]) -> Result {
        const MSG_NOSIGNAL: usize = 0x4000;
        let mut control = Control {
            bytes: CONTROL_HEADER_BYTES,
            level: SOL_SOCKET,
            kind: SCM_RIGHTS,
            descriptors: [0; MAX_DESCRIPTORS],
        };
        for (place, descriptor) in control
            .descriptors
            .iter_mut()
            .zip(enclosed.iter().flatten())
        {
            *place = descriptor.0.try_into().map_err(|_| Errno::BADF)?;
            control.bytes += size_of::<u32>();
        }
        let control_bytes = if enclosed.is_empty() {
            0
        } else {
            control.bytes
        };
        let part = [message.as_ptr().addr(), message.len()];
        let header = Header::new(&part, &mut control, control_bytes);
        // SAFETY: the header describes memory that outlives the call.
        unsafe { syscall!(nr::SENDMSG, self.0.0, &raw const header, MSG_NOSIGNAL) }
    }

    /// The end of the connection is `Errno::PIPE`.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Result<(&'a [u8], Descriptors)> {
        let mut control = Control::default();
        let part = [buffer.as_mut_ptr() as usize, buffer.len()];
        let mut header = Header::new(&part, &mut control, size_of::<Control>());
        let length = loop {
            // SAFETY: the header describes memory that outlives the call.
            match unsafe { syscall!(nr::RECVMSG, self.0.0, &raw mut header) } {
                // The agent was stopped and continued.
                Err(Errno::INTR) => {}
                // The pager left a message unread. That is said once, before its own last words.
                Err(Errno::CONNRESET) => {}
                Ok(0) => return Err(Errno::PIPE),
                result => break result?,
            }
        };
        let count = control.bytes.saturating_sub(CONTROL_HEADER_BYTES) / size_of::<u32>();
        let descriptor = |index| (index < count).then(|| Fd(control.descriptors[index] as usize));
        Ok((&buffer[..length], core::array::from_fn(descriptor)))
    }
}

impl Header {
    fn new(part: &[usize; 2], control: &mut Control, control_bytes: usize) -> Self {
        Self {
            name: [0; 2],
            parts: part,
            part_count: 1,
            control,
            control_bytes,
            flags: 0,
        }
    }
}
