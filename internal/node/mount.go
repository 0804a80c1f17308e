package node

// A Mount is the arguments of one call of mount(2).
type Mount struct {
	Source, Target, Type string
	Flags                uintptr
	Options              string
}
