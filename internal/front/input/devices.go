package input

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node/device"
)

// An Entry is an item of DeviceAllow.
type Entry struct{ Specifier, Access string }

// baseline is what every policy but strict allows.
var baseline = [...]Entry{
	{"/dev/null", "rwm"}, {"/dev/zero", "rwm"}, {"/dev/full", "rwm"}, {"/dev/random", "rwm"},
	{"/dev/urandom", "rwm"}, {"/dev/tty", "rwm"}, {"/dev/ptmx", "rwm"}, {"char-pts", "rw"},
}

// Devices turns DevicePolicy and DeviceAllow into rules, or into nil if they
// ask for no confinement. An entry that allows nothing only earns a warning:
// leaving it out confines the job more, not less.
func (in Input) Devices() (policy *device.Policy, warnings []error, err error) {
	name, allow := in.DevicePolicy, in.DeviceAllow
	if name == "auto" && len(allow) == 0 {
		return nil, nil, nil
	}
	if len(allow) > device.MaxRules {
		return nil, nil, fmt.Errorf("DeviceAllow has more than the limit of %d entries", device.MaxRules)
	}
	if name != "strict" {
		allow = append(baseline[:], allow...)
	}
	policy = &device.Policy{Name: name}
	for _, entry := range allow {
		rules, err := entry.resolve()
		if err != nil {
			warning := fmt.Errorf("device: ignore %.200s (%.10s): %w", entry.Specifier, entry.Access, err)
			warnings = append(warnings, warning)
		}
		policy.Rules = append(policy.Rules, rules...)
	}
	return policy, warnings, policy.Validate()
}

func (e Entry) resolve() ([]device.Rule, error) {
	if e.Access == "" || strings.Trim(e.Access, "rwm") != "" {
		return nil, hint.New("invalid access key", "use the letters r, w and m")
	}
	var access device.Access
	for _, letter := range e.Access {
		access |= [...]device.Access{device.Read, device.Write, device.Mknod}[strings.IndexRune("rwm", letter)]
	}
	if strings.HasPrefix(e.Specifier, "/dev/") {
		var st unix.Stat_t
		if err := unix.Stat(e.Specifier, &st); err != nil {
			return nil, err
		}
		kind, number := st.Mode&unix.S_IFMT, uint64(st.Rdev)
		if kind != unix.S_IFCHR && kind != unix.S_IFBLK {
			return nil, errors.New("not a device")
		}
		major, minor := int32(unix.Major(number)), int32(unix.Minor(number))
		return []device.Rule{{Block: kind == unix.S_IFBLK, Major: major, Minor: minor, Access: access}}, nil
	}
	kind, class, _ := strings.Cut(e.Specifier, "-")
	if kind != "char" && kind != "block" {
		return nil, hint.New("unknown specifier", "use /dev/PATH, char-NAME or block-NAME")
	}
	table, err := os.ReadFile("/proc/devices")
	if err != nil {
		return nil, err
	}
	return classRules(string(table), kind == "block", class, access)
}

func classRules(table string, block bool, class string, access device.Access) (rules []device.Rule, err error) {
	section, blockSection, _ := strings.Cut(table, "Block devices:")
	if block {
		section = blockSection
	}
	for line := range strings.Lines(section) {
		number, name, _ := strings.Cut(strings.TrimSpace(line), " ")
		if major, err := strconv.ParseInt(number, 10, 32); err == nil && name == class {
			rule := device.Rule{Block: block, Major: int32(major), Minor: device.AnyMinor, Access: access}
			rules = append(rules, rule)
		}
	}
	if rules == nil {
		return nil, errors.New("not found in /proc/devices")
	}
	return rules, nil
}
