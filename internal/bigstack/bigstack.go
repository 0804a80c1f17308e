package bigstack

func init() { grow(0) }

//go:noinline
func grow(i int) byte {
	if i > 0 {
		var frame [20 << 10]byte
		frame[i] = 1
		return frame[i/2]
	}
	return 0
}
