// Package bigstack grows the main goroutine's stack once, at the start.
//
// Left alone it would double four times, each time with a new pool of stacks and
// a walk through the function tables: about 20 page faults a launch.
// With no imports and this name, the package is initialised before all but the runtime.
package bigstack

func init() { reserve(0) }

// reserve has a large frame, and never touches it.
//
//go:noinline
func reserve(zero int) byte {
	if zero != 0 {
		var frame [20 << 10]byte
		frame[zero] = 1
		return frame[zero/2]
	}
	return 0
}
