//! A stopped thread's general registers, by what x86-64 uses them for.

use nix::errno::Errno;

/// The kernel's code for a call that is begun anew, unless a handler runs first.
const RESTART_UNLESS_HANDLED: isize = -514;
const NO_CALL: usize = usize::MAX;
/// The instruction that makes a system call.
pub const CALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// Places in the kernel's `struct user_regs_struct`.
const ARGUMENTS: [usize; 6] = [14, 13, 12, 7, 9, 8];
const RBX: usize = 5;
const R11: usize = 6;
const RCX: usize = 11;
const RAX: usize = 10;
const CALL: usize = 15;
const PLACE: usize = 16;
const CODE_SEGMENT: usize = 17;
const STACK: usize = 19;
const FS_BASE: usize = 21;

#[derive(Clone, Copy, Debug, Default)]
pub struct Registers(pub(super) [usize; 27]);

impl Registers {
    /// As a core file has them.
    pub fn words(&self) -> &[usize] {
        &self.0
    }

    pub fn is_64_bit(&self) -> bool {
        self.0[CODE_SEGMENT] == 0x33
    }

    pub fn place(&self) -> usize {
        self.0[PLACE]
    }

    pub fn stack(&self) -> usize {
        self.0[STACK]
    }

    pub fn thread_pointer(&self) -> usize {
        self.0[FS_BASE]
    }

    /// The system call that it is in.
    pub fn call(&self) -> Option<usize> {
        Some(self.0[CALL]).filter(|call| call.cast_signed() >= 0)
    }

    pub fn arguments(&self) -> [usize; 6] {
        ARGUMENTS.map(|index| self.0[index])
    }

    pub fn result(&self) -> nix::Result<usize> {
        match i32::try_from(self.0[RAX].cast_signed()) {
            Ok(error @ -4095..0) => Err(Errno::from_raw(-error)),
            _ => Ok(self.0[RAX]),
        }
    }

    fn with(mut self, index: usize, value: usize) -> Self {
        self.0[index] = value;
        self
    }

    pub fn with_stack(self, stack: usize) -> Self {
        self.with(STACK, stack)
    }

    pub fn with_thread_pointer(self, pointer: usize) -> Self {
        self.with(FS_BASE, pointer)
    }

    pub fn with_arguments(self, arguments: [usize; 6]) -> Self {
        let pairs = ARGUMENTS.into_iter().zip(arguments);
        pairs.fold(self, |registers, (index, value)| {
            registers.with(index, value)
        })
    }

    /// Skips the call that it is about to make, or ends the one that it is in.
    pub fn returning(self, result: usize) -> Self {
        self.with(CALL, NO_CALL).with(RAX, result)
    }

    /// Goes on at `place`, as if about to make call `number`. `extra` is in a spare register.
    pub fn jumping(self, place: usize, number: usize, extra: usize) -> Self {
        self.returning(number).with(PLACE, place).with(RBX, extra)
    }

    /// Makes the call at whose start it stopped, once more.
    pub fn repeating(self) -> Self {
        let place = self.place() - CALL_INSTRUCTION.len();
        self.returning(self.0[CALL]).with(PLACE, place)
    }

    /// For a stop after a call: the kernel begins it anew, unless a signal is to be handled.
    pub fn restarting(self) -> Self {
        self.with(RAX, RESTART_UNLESS_HANDLED.cast_unsigned())
    }

    /// For a stop after a transfer of so many bytes: goes on at the shim's code for the rest.
    pub fn finishing_transfer(self, place: usize, done: usize) -> Self {
        let prepared = self.with(RCX, self.place()).with(R11, done);
        prepared.returning(self.0[CALL]).with(PLACE, place)
    }
}
