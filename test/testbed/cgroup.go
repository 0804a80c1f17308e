package testbed

import (
	"crypto/rand"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"imp/internal/node/cgroup"
)

// A Cgroup was made by this test, so it is safe to kill and to filter.
type Cgroup struct {
	cgroup.Group
	dir *os.File
}

// NewCgroup makes a cgroup whose name starts with prefix. When the test ends,
// all in it is killed and it is removed.
func NewCgroup(t testing.TB, prefix string) Cgroup {
	t.Helper()
	own, err := cgroup.Current()
	Must(t, err)
	if !own.Layout.V2 {
		if os.Getenv(packageVariable) != "" {
			t.Skip("this machine was booted without cgroup v2 on purpose")
		}
		t.Fatal("the tests need cgroup v2, in the unified or the hybrid layout")
	}
	g := own.Child(prefix + "." + rand.Text()[:10])
	Must(t, os.Mkdir(g.Dir(), 0o755))
	dir, err := os.Open(g.Dir())
	Must(t, err)
	t.Cleanup(func() {
		dir.Close()
		Eventually(t, g.Dir()+" can be removed", func() bool {
			kill(g)
			return g.Remove() == nil
		})
	})
	return Cgroup{g, dir}
}

func kill(g cgroup.Group) {
	if os.WriteFile(g.Dir()+"/cgroup.kill", []byte("1"), 0) == nil { // Linux 5.14
		return
	}
	members, _ := g.Members()
	for _, pid := range members {
		if pid > 0 {
			syscall.Kill(pid, syscall.SIGKILL)
		}
	}
}

// Place has cmd start in the cgroup, and returns it.
func (c Cgroup) Place(cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(c.dir.Fd())
	return cmd
}
