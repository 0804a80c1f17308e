package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"imp/test/testbed"
)

// withDaemon leaves a process that is nobody's child and in nobody's session.
const withDaemon = greet + "; (setsid sleep 600 </dev/null >/dev/null & echo $!)"

// bystander starts a process that is no part of any job.
func bystander(t *testing.T, cmd *exec.Cmd) int {
	must(t, cmd.Start())
	go cmd.Wait()
	t.Cleanup(func() { cmd.Process.Kill(); ends(t, cmd.Process.Pid) })
	return cmd.Process.Pid
}

func TestKillOutsideAJobCgroup(t *testing.T) {
	ours(t)
	site(t)
	for name, setup := range map[string]string{
		"plain":      "",
		"hidepid":    "mount -t proc -o hidepid=2 proc /proc",
		"no cgroups": "mount -t tmpfs tmpfs /sys/fs/cgroup",
	} {
		t.Run(name, func(t *testing.T) {
			shared := testbed.NewCgroup(t, "broker")
			sibling := start(t, shared.Place(shell(withDaemon+"; exec cat")))
			j := start(t, shared.Place(inNamespace(setup, shell(withDaemon+"; sh -c 'setsid sleep 600 & echo $!; wait'"))))
			daemon, grandchild := j.number(), j.number()
			signal(t, j.front, syscall.SIGUSR1)
			j.diesBy(syscall.SIGKILL)
			equal(t, alive(j.shell) || alive(daemon) || alive(grandchild), false)
			equal(t, alive(sibling.shell) && alive(sibling.number()), true)
		})
	}
}

func TestKillBeatsAJobThatKeepsForking(t *testing.T) {
	ours(t)
	site(t)
	for _, group := range []string{"broker", "imp-shell"} {
		for _, mode := range []string{"run", "breed", "pester"} {
			g := testbed.NewCgroup(t, group)
			limit := map[string]string{"run": "5000", "breed": "100", "pester": "100"}[mode]
			j := start(t, g.Place(after("ulimit -u "+limit, impExec(probe, mode))))
			time.Sleep(200 * time.Millisecond)
			must(t, syscall.Kill(j.front, syscall.SIGUSR1))
			j.diesBy(syscall.SIGKILL)
			left, err := g.Members()
			must(t, err)
			equal(t, len(left), 0)
		}
	}
}

func TestKillInAJobCgroup(t *testing.T) {
	ours(t)
	site(t)
	g := testbed.NewCgroup(t, "imp-shell")
	outside := bystander(t, guest.Command("sleep", "600"))
	j := start(t, g.Place(shell(withDaemon+"; exec cat")))
	daemon := j.number()
	beside, below := bystander(t, g.Place(other.Command("sleep", "600"))), bystander(t, other.Command("sleep", "600"))
	must(t, os.MkdirAll(g.Dir()+"/a/b", 0o755))
	must(t, os.WriteFile(g.Dir()+"/a/b/cgroup.procs", []byte(strconv.Itoa(below)), 0))
	signal(t, j.monitor, syscall.SIGUSR1)
	j.diesBy(syscall.SIGKILL)
	equal(t, lastRecord(t).Signal, 9) // so the monitor was spared
	for _, pid := range []int{daemon, beside, below} {
		ends(t, pid)
	}
	equal(t, alive(outside), true)
}

// waitsForCgroup requires that an IMP in a job cgroup outlasts the shell, and keeps its status.
func waitsForCgroup(t *testing.T, cmd *exec.Cmd, end func(j *job, daemon int)) {
	j := start(t, cmd)
	daemon := j.number()
	ends(t, j.shell)
	outlasts(t, j.front)
	end(j, daemon)
	equal(t, j.wait().ExitStatus(), 7)
	ends(t, daemon)
}

func TestWaitsForTheJobCgroupInEachLayout(t *testing.T) {
	site(t)
	// Mounting cgroup2 anew would reset the host's options, so its mount is moved about.
	aside := "mount --bind " + testbed.NewCgroup(t, "any").Layout.Mount + " /run/home; mount -t tmpfs tmpfs /sys/fs/cgroup; "
	for name, setup := range map[string]string{
		"unified": aside + "mount --move /run/home /sys/fs/cgroup",
		"hybrid":  aside + "mkdir /sys/fs/cgroup/unified; mount --move /run/home /sys/fs/cgroup/unified",
		"legacy": `mount -t tmpfs tmpfs /sys/fs/cgroup; mkdir /sys/fs/cgroup/systemd
			mount -t cgroup -o none,name=systemd none /sys/fs/cgroup/systemd
			mkdir -p /sys/fs/cgroup/systemd/$GROUP; echo $$ > /sys/fs/cgroup/systemd/$GROUP/cgroup.procs`,
	} {
		t.Run(name, func(t *testing.T) {
			prefix, group := "imp-shell", fmt.Sprint("imp-shell.", time.Now().UnixNano())
			if name == "legacy" {
				prefix = "broker"
				t.Cleanup(func() {
					eventually(t, "the legacy cgroup can be removed", func() bool {
						return exec.Command("unshare", "--mount", "sh", "-c", "mount -t cgroup -o none,name=systemd none /run/home && rmdir /run/home/"+group).Run() == nil
					})
				})
			}
			cmd := func() *exec.Cmd {
				return testbed.NewCgroup(t, prefix).Place(withEnv(inNamespace(setup, shell(withDaemon+"; exit 7")), "GROUP="+group))
			}
			waitsForCgroup(t, cmd(), func(_ *job, daemon int) { must(t, syscall.Kill(daemon, syscall.SIGTERM)) })
			waitsForCgroup(t, cmd(), func(j *job, _ int) { signal(t, j.front, syscall.SIGUSR1) })
		})
	}
}

func TestWaitsForAMemberThatIsNoDescendant(t *testing.T) {
	site(t)
	g := testbed.NewCgroup(t, "imp-shell")
	j := start(t, g.Place(shell(greet+"; cat; exit 7")))
	member := bystander(t, g.Place(other.Command("sleep", "600")))
	j.stdin.Close()
	ends(t, j.shell)
	outlasts(t, j.front)
	must(t, syscall.Kill(member, syscall.SIGTERM))
	equal(t, j.wait().ExitStatus(), 7)
}

func TestSignalsSpareWhoeverHasTheShellsPidNow(t *testing.T) {
	ours(t)
	site(t)
	var heir int
	waitsForCgroup(t, testbed.NewCgroup(t, "imp-shell").Place(shell(withDaemon+"; exit 7")), func(j *job, _ int) {
		eventually(t, "the shell's pid is reused", func() bool { // the counter is the testbed's pid namespace's
			must(t, os.WriteFile("/proc/sys/kernel/ns_last_pid", []byte(strconv.Itoa(j.shell-1)), 0))
			heir = bystander(t, guest.Command("sleep", "600"))
			return heir == j.shell
		})
		signal(t, j.front, syscall.SIGTERM)
		signal(t, j.front, syscall.SIGUSR1)
	})
	outlasts(t, heir)
}

func TestDaemonDoesNotHoldUpTheEndElsewhere(t *testing.T) {
	site(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(withDaemon)))
	daemon := j.number()
	equal(t, j.wait(), 0)
	equal(t, alive(daemon), true)
}
