//! What `hybridswap run` and the shim both know of the JVM's options.

/// The default sizes of the heap and of its young generation, in MiB, with a space between.
pub const HEAP_VARIABLE: &str = "HYBRIDSWAP_JAVA_HEAP";
/// Where a user can give options, beside the command line.
pub const USER_VARIABLES: [&str; 3] = ["JAVA_TOOL_OPTIONS", "_JAVA_OPTIONS", "JDK_JAVA_OPTIONS"];

/// Whether the option sizes the heap, may bring in one that does, or chooses a collector that
/// would fill whatever it is given.
pub fn sizes_heap(option: &[u8]) -> bool {
    const STARTS: &[u8] =
        b"-Xmx -Xms -Xmn -mx -XX:MaxHeapSize -XX:MinHeapSize -XX:InitialHeapSize \
        -XX:MaxRAM -XX:MinRAM -XX:InitialRAM -XX:NewSize -XX:MaxNewSize -XX:NewRatio -XX:Flags \
        -XX:VMOptionsFile -XX:+AggressiveHeap -XX:-UseContainerSupport -XX:+UseZGC \
        -XX:+UseShenandoahGC -XX:+UseEpsilonGC";
    let option = option.strip_prefix(b"-J").unwrap_or(option);
    let mut starts = STARTS.split(u8::is_ascii_whitespace);
    starts.any(|start| option.starts_with(start))
}
