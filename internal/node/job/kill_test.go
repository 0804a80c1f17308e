package job

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestCensusKnowsAProcessUntilItHasGone(t *testing.T) {
	child := exec.Command("sleep", "600")
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	pid, known := child.Process.Pid, census{}
	withProcess(pid, func(p process) {
		if parent := readStatus(p.dir, "status").parent; !known.add(p) || parent != os.Getpid() || !known.has(pid) {
			t.Errorf("parent %d, census %v", parent, known)
		}
	})
	known[os.Getpid()] = known[pid]
	if known.has(os.Getpid()) || known.has(1<<30) {
		t.Error("another process passed for it")
	}
	child.Process.Kill()
	if child.Wait(); known.has(pid) {
		t.Error("it is known after its end")
	}
}

// FuzzStatus holds that a process cannot choose its parent by its name.
func FuzzStatus(f *testing.F) {
	f.Add("x\nPPid:\t1")
	f.Fuzz(func(t *testing.T, name string) {
		parseStatus(name)
		name = strings.ReplaceAll(name, "\n", `\n`) // as the kernel does
		if got := parseStatus("Name:\t" + name + "\nState:\tD (disk sleep)\nPid:\t9\nPPid:\t8\nTracerPid:\t0\n"); got != (status{name, "D", 8, false}) {
			t.Fatalf("%+v", got)
		}
	})
}
