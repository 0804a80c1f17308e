package cgroup

import (
	"strings"
	"testing"
)

func TestHolds(t *testing.T) {
	hybrid, legacy := Group{Layout: layouts[1], shown: "/a/imp-shell"}, Group{Layout: layouts[2], shown: "/a/imp-shell"}
	for table, want := range map[string][2]bool{
		"1:name=systemd:/\n0::/a/imp-shell\n":        {true, false},
		"1:name=systemd:/a/imp-shell/b\n0::/a\n":     {false, true},
		"2:cpu:/a/imp-shell\n0::/a/imp-shell-2\n":    {false, false},
		"1:name=systemd:/x:0::/a/imp-shell\n0::/x\n": {false, false},
		"": {false, false},
	} {
		if got := [2]bool{hybrid.Holds(table), legacy.Holds(table)}; got != want {
			t.Errorf("%q: %v", table, got)
		}
	}
}

func TestIsJob(t *testing.T) {
	for path, want := range map[string]bool{"/u/imp-shell-0-f1.service": true, "/flux-prolog@1.service": true,
		"/system.slice/flux.service": false, "/imp-shell/below": false, "/": false} {
		if (Group{Path: path}).IsJob() != want {
			t.Errorf("%s: want %v", path, want)
		}
	}
}

// FuzzPathIn holds that a cgroup's name, which its owner chooses, comes back as it is.
func FuzzPathIn(f *testing.F) {
	f.Add("a:name=systemd:b")
	f.Fuzz(func(t *testing.T, name string) {
		layouts[0].pathIn(name)
		if strings.Contains(name, "\n") { // which the kernel refuses
			return
		}
		if got := layouts[0].pathIn("1:name=systemd:/" + name + "x\n0::/" + name + "\n"); got != "/"+name {
			t.Fatalf("got %q", got)
		}
	})
}
