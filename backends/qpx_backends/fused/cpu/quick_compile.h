// What follows is many short loops and the straight code between them. GCC's later passes would
// double the time to compile it, and gain next to nothing.
#if defined(__OPTIMIZE__) && !defined(__clang__)
#pragma GCC optimize("O1", "expensive-optimizations", "align-loops", "no-tree-dominator-opts", \
    "no-tree-pta", "no-dse", "no-tree-dse", "no-ipa-modref", "no-ipa-pure-const", "no-tree-sra", \
    "no-tree-sink", "no-tree-bit-ccp", "no-if-conversion2", "no-shrink-wrap", "no-tree-reassoc", \
    "no-tree-slsr", "no-cprop-registers", "no-forward-propagate", "no-thread-jumps")
// Older releases forget the command line at such a pragma.
#pragma GCC optimize("no-math-errno", "no-strict-aliasing", "fp-contract=fast", "wrapv")
#endif
