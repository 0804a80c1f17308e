package blackbox

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"imp/internal/node"
	"imp/test/testbed"
)

func TestSweepTrustsNoNameOfAUsers(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	write(t, victim+"/files/file", "kept", 0o600)
	must(t, os.Chmod(victim, 0o700)) // just like a job's
	run(t, other.Command("sh", "-euc", "cd $0; ln -s $1 imp-job-link@$2; mkfifo imp-job-fifo@$2; mkdir -p -m 700 imp-job-own@$2 imp-job-own@$2/files; touch imp-job-own@$2/files/x", dir, victim, node.Name()), "").OK(t)
	sweeps(t)
	equal(t, fmt.Sprint(len(held(dir)), read(victim+"/files/file")), "3kept")
}

func TestLaterLaunchRemovesWhatAKilledMonitorLeft(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	mark := "echo mine > " + dir + "/f; "
	running := start(t, shell(mark+greet+"; cat; cat "+dir+"/f"))
	orphaned := start(t, testbed.NewCgroup(t, "broker").Place(shell(mark+withDaemon+"; exec cat")))
	daemon := orphaned.number()
	signal(t, orphaned.monitor, syscall.SIGKILL)
	orphaned.wait()
	sweeps(t)
	equal(t, read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f")), "mine\n") // its daemon is still at work

	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, daemon)
	sweeps(t)
	equal(t, fmt.Sprint(len(held(dir)), len(held("/dev/shm"))), "1 0")
	running.stdin.Close()
	equal(t, running.result().OK(t), "mine\n")
}

func startOnNode(t *testing.T, name, script string) *job {
	cmd := inNamespace("printf %s '"+name+"' > /proc/sys/kernel/hostname", shell(script))
	cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUTS
	return start(t, cmd)
}

// On shared storage, a node sees neither the locks nor the processes of another.
func TestSweepLeavesAnotherNodesFolders(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := startOnNode(t, "gpu-n1", "echo results > "+dir+"/f; "+greet+"; exec cat")
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	sweepOnNode(t, "n1")
	equal(t, len(held(dir)) == 1 && read(held(dir)[0]+"/files/f") == "results\n", true)
	sweepOnNode(t, "gpu-n1")
	equal(t, len(held(dir))+len(held("/dev/shm")), 0)
}

// The kernel's list of mounts spells a space and a backslash in octal.
func TestSweepKeepsALiveJobsFilesUnderAnyHostName(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	for _, name := range []string{"n 1", `n\1`, "n@1"} {
		j := startOnNode(t, name, "echo mine > "+dir+"/f; "+withDaemon+"; exec cat")
		daemon := j.number()
		signal(t, j.monitor, syscall.SIGKILL)
		j.wait()
		sweepOnNode(t, name)
		file := read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f"))
		must(t, syscall.Kill(daemon, syscall.SIGKILL))
		ends(t, daemon)
		equal(t, file, "mine\n")
		sweepOnNode(t, name)
		equal(t, len(held(dir)), 0)
	}
}

func sweeps(t *testing.T) { run(t, testbed.Root.Command(testbed.Client, "doctor"), "") }

func sweepOnNode(t *testing.T, name string) {
	cmd := testbed.Root.Command("unshare", "--uts", "sh", "-c", `printf %s "$1" > /proc/sys/kernel/hostname; exec $0 doctor`, testbed.Client, name)
	run(t, cmd, "")
}

func TestSweepSeesEveryKindOfSurvivor(t *testing.T) {
	ours(t)
	dir, survivor := withPrivate(t), fixture("survivor", "-pthread")
	for _, kind := range []string{"thread", "chroot", "outside", "forks"} {
		cgroup := testbed.NewCgroup(t, "broker")
		stop := testbed.TempDir(t) + "/stop"
		j := start(t, cgroup.Place(shell(fmt.Sprint("cd ", dir, "; mkdir jail; echo mine > f; ", greet, "; ", survivor, " ", kind, " ", stop, " & exec cat"))))
		equal(t, j.line(), "ready")
		signal(t, j.monitor, syscall.SIGKILL)
		j.wait()
		for range 5 {
			sweeps(t)
		}
		equal(t, kind+fmt.Sprint(len(held(dir))), kind+"1")
		equal(t, read(held(dir)[0]+"/files/f"), "mine\n")
		if kind != "forks" {
			contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), held(dir)[0]+" has lost its monitor", "still uses")
		}
		write(t, stop, "", 0o644)
		eventually(t, "a later launch has removed it", func() bool { sweeps(t); return held(dir) == nil })
	}
}

// leaveAsReleased makes what a job of commit 6eabb46 has in dir, and returns its inner folder.
func leaveAsReleased(t *testing.T, dir, id string) string {
	outer := dir + "/imp-job-" + id + "-00112233445566ff@" + node.Name()
	asRoot(t, "mkdir -m 700 "+outer+"; mkdir -m 1777 "+outer+"/files; echo old > "+outer+"/files/f")
	t.Cleanup(func() { os.RemoveAll(outer) })
	return outer + "/files"
}

func TestUpgradeSweepsWhatTheLastReleaseLeft(t *testing.T) {
	ours(t)
	site(t)
	backed, backing := sharedDisk(t), disk(t, "ext4")
	sheltered := sharedIn(t, disk(t, "ext4"))
	dirs := []string{"/dev/shm", backed, sheltered}
	testbed.Configure(t, privateTable(dirs...)+byDir("backing", backed, backing))
	var users []int
	for _, dir := range dirs {
		leaveAsReleased(t, dir, "dead")
		orphaned, running := leaveAsReleased(t, dir, "orphaned"), leaveAsReleased(t, dir, "running")
		ready := testbed.TempDir(t) + "/pid"
		users = append(users, bystander(t, testbed.Root.Command("unshare", "--mount", "sh", "-c", "mount --bind $0 $1; echo $$ > $2; exec sleep 600", orphaned, dir, ready)))
		pidIn(t, ready)
		ready += "2"
		users = append(users, bystander(t, testbed.Root.Command("flock", "--no-fork", running+"/..", "sh", "-c", "echo $$ > $0; exec sleep 600", ready)))
		pidIn(t, ready)
	}
	sweeps(t)
	for _, dir := range dirs {
		equal(t, len(held(dir)), 2)
		equal(t, read(held(dir)[0]+"/files/f")+read(held(dir)[1]+"/files/f"), "old\nold\n")
	}
	for _, pid := range users {
		must(t, syscall.Kill(pid, syscall.SIGKILL))
		ends(t, pid)
	}
	sweeps(t)
	equal(t, len(held(dirs[0]))+len(held(dirs[1]))+len(held(dirs[2])), 0)
}

func TestSweepFindsLeftoversInEveryStore(t *testing.T) {
	ours(t)
	site(t)
	top, backing := disk(t, "ext4"), disk(t, "ext4")
	dir := sharedIn(t, top)
	for _, c := range []struct{ more, store string }{{"", top + "/.imp-private"}, {byDir("backing", dir, backing), backing}} {
		testbed.Configure(t, privateTable(dir)+c.more)
		j := start(t, shell(greet+"; exec cat"))
		signal(t, j.monitor, syscall.SIGKILL)
		ends(t, j.shell)
		equal(t, len(held(c.store)), 1)
		testbed.Configure(t, privateTable(dir)+byDir("backing", dir, backing))
		sweeps(t)
		equal(t, len(held(c.store)), 0)
	}
}

// PEER_RELEASE names the imp that commit 6eabb46 builds.
func TestJobsSpanAnUpgradeAndADowngrade(t *testing.T) {
	ours(t)
	if os.Getenv("PEER_RELEASE") == "" {
		t.Skip("this needs PEER_RELEASE")
	}
	dir := withPrivate(t)
	released := write(t, testbed.TempDir(t)+"/flux-imp", read(os.Getenv("PEER_RELEASE")), 0o755|os.ModeSetuid)
	for _, pair := range [][2]string{{released, imp}, {imp, released}} {
		before := func(script string) *job {
			mark := "echo mine | tee " + dir + "/f > /dev/shm/f; "
			return start(t, testbed.NewCgroup(t, "broker").Place(owner.Command(pair[0], "exec", "/bin/sh", "-c", mark+script)))
		}
		running, orphaned := before(greet+"; cat; cat "+dir+"/f /dev/shm/f"), before(withDaemon+"; exec cat")
		daemon := orphaned.number()
		signal(t, orphaned.monitor, syscall.SIGKILL)
		orphaned.wait()
		sweeps(t)
		root := fmt.Sprint("/proc/", daemon, "/root")
		running.stdin.Close()
		equal(t, running.result().OK(t)+read(root+dir+"/f")+read(root+"/dev/shm/f"), "mine\nmine\nmine\nmine\n")
		must(t, syscall.Kill(daemon, syscall.SIGKILL))
		ends(t, daemon)
		sweeps(t)
		equal(t, len(held(dir))+len(held("/dev/shm")), 0)
	}
}
