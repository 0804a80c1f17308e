package input

import (
	"fmt"
	"testing"

	"imp/internal/node/device"
)

const table = "Character devices:\n  1 mem\n  4 tty\n  5 /dev/tty\n136 pts\n137 pts\n\nBlock devices:\n  8 sd\n 65 sd\n"

func TestClasses(t *testing.T) {
	for _, c := range []struct {
		block       bool
		class, want string
	}{{false, "pts", "[c 136:* r c 137:* r]"}, {true, "sd", "[b 8:* r b 65:* r]"}, {false, "tty", "[c 4:* r]"},
		{false, "sd", "[]"}, {true, "mem", "[]"}, {false, "", "[]"}, {false, "devices:", "[]"}} {
		if rules, err := classRules(table, c.block, c.class, device.Read); fmt.Sprint(rules) != c.want || (err != nil) != (c.want == "[]") {
			t.Errorf("%s: %v, %v", c.class, rules, err)
		}
	}
}

// FuzzResolve holds that the front never makes a policy that the monitor refuses, or drops one.
func FuzzResolve(f *testing.F) {
	f.Add("/dev/null", "rwm")
	f.Add("char-mem", "wr")
	f.Fuzz(func(t *testing.T, specifier, access string) {
		policy, warnings, err := Input{DevicePolicy: "strict", DeviceAllow: []Entry{{specifier, access}}}.Devices()
		if err != nil || policy == nil || (len(policy.Rules) == 0) != (len(warnings) == 1) {
			t.Fatalf("%v, %q, %v", policy, warnings, err)
		}
	})
}
