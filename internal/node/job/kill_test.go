package job

import (
	"os"
	"testing"

	"imp/internal/node"
)

func TestOwnStat(t *testing.T) {
	if parent, started := parseStat(node.Read("/proc/self/stat")); parent != os.Getppid() || !stillIs(os.Getpid(), started) {
		t.Errorf("parent %d, started %q", parent, started)
	}
	if stillIs(os.Getpid(), "1") || stillIs(1<<30, "") {
		t.Error("another process passed for it")
	}
}

// FuzzStat holds that a process cannot choose its parent by its name.
func FuzzStat(f *testing.F) {
	f.Add(") R 1 1 (\n")
	f.Fuzz(func(t *testing.T, name string) {
		parseStat(name, nil)
		if parent, started := parseStat("9 ("+name+") S 8 9 9 0 -1 4 0 0 0 0 0 0 0 0 20 0 1 0 777 0 0\n", nil); parent != 8 || started != "777" {
			t.Fatalf("parent %d, started %q", parent, started)
		}
	})
}
