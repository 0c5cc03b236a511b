// All that a DLL needs beside the system's own libraries. The usual start-up code, MinGW's, would
// cost zig two minutes of a core to build on a new machine.

int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }

// Windows grows a stack only a page at a time, so a function whose frame is larger first calls
// this with its bytes in rax. It reads each page in turn, and keeps every register.
#ifdef __x86_64__
__asm__(
    ".text\n.globl ___chkstk_ms\n___chkstk_ms:\n"
    "   push %r10; push %r11\n"
    "   mov %rsp, %r10; mov %rsp, %r11; sub %rax, %r11\n"
    "1: sub $4096, %r10; cmp %r11, %r10; cmovb %r11, %r10\n"
    "   test %al, (%r10); cmp %r11, %r10; ja 1b\n"
    "   pop %r11; pop %r10; ret");
#endif
