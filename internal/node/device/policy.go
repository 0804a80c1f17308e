// Package device confines a job to some devices (RFC 15). The front resolves
// names to rules, and the monitor enforces rules with a cgroup BPF filter.
package device

import (
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"
)

// MaxRules limits a policy.
const MaxRules = 2048

// AnyMinor in a rule stands for a whole class of devices.
const AnyMinor = -1

// Access is a set of the kernel's BPF_DEVCG_ACC bits.
type Access int32

// The kinds of access.
const (
	Read  Access = unix.BPF_DEVCG_ACC_READ
	Write Access = unix.BPF_DEVCG_ACC_WRITE
	Mknod Access = unix.BPF_DEVCG_ACC_MKNOD

	all = Read | Write | Mknod
)

// A Rule allows access to a device or a class.
type Rule struct {
	Block        bool // or else a character device
	Major, Minor int32
	Access       Access
}

// A Policy allows what its rules allow, and nothing else.
type Policy struct {
	Name  string // auto, closed or strict; it is for the record, and decides nothing
	Rules []Rule
}

// Validate checks a policy that came from the front.
func (p *Policy) Validate() error {
	if p.Name != "auto" && p.Name != "closed" && p.Name != "strict" {
		return fmt.Errorf("DevicePolicy %.40q is not auto, closed or strict", p.Name)
	}
	if len(p.Rules) > MaxRules {
		return fmt.Errorf("DeviceAllow names more than the limit of %d devices", MaxRules)
	}
	for _, r := range p.Rules {
		if r.Major < 0 || r.Minor < AnyMinor || r.Access == 0 || r.Access&^all != 0 {
			return fmt.Errorf("rule %q is malformed", r)
		}
	}
	return nil
}

// String gives the notation of the devices cgroup, such as "c 136:* rw".
func (r Rule) String() string {
	kind, minor, access := "c", "*", ""
	if r.Block {
		kind = "b"
	}
	if r.Minor != AnyMinor {
		minor = strconv.Itoa(int(r.Minor))
	}
	for i, bit := range [...]Access{Read, Write, Mknod} {
		if r.Access&bit != 0 {
			access += "rwm"[i : i+1]
		}
	}
	return fmt.Sprintf("%s %d:%s %s", kind, r.Major, minor, access)
}
