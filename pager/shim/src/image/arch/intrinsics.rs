//! What compiled Rust expects from its surroundings. libc's own versions may read paged memory,
//! which the agent must never touch.

core::arch::global_asm!(
    ".globl memcpy, memset, memcmp, bcmp, strlen",
    ".hidden memcpy, memset, memcmp, bcmp, strlen",
    "memcpy:",
    "    mov rax, rdi",
    "    mov rcx, rdx",
    "    rep movsb",
    "    ret",
    "memset:",
    "    mov r8, rdi",
    "    mov eax, esi",
    "    mov rcx, rdx",
    "    rep stosb",
    "    mov rax, r8",
    "    ret",
    "memcmp:",
    "bcmp:",
    "    xor eax, eax",
    "    xor r8d, r8d",
    "2:  cmp r8, rdx",
    "    je 3f",
    "    movzx eax, byte ptr [rdi + r8]",
    "    movzx ecx, byte ptr [rsi + r8]",
    "    inc r8",
    "    sub eax, ecx",
    "    jz 2b",
    "3:  ret",
    "strlen:",
    "    mov rax, -1",
    "2:  inc rax",
    "    cmp byte ptr [rdi + rax], 0",
    "    jne 2b",
    "    ret",
);

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    fail!("the shim has a bug: {info}")
}
