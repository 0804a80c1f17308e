package blackbox

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/test/testbed"
)

// sharedFolder stands for /tmp: a mount of its own, which anyone may write.
func sharedFolder(t *testing.T) string {
	dir := testbed.TempDir(t)
	must(t, unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=1777"))
	t.Cleanup(func() { unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

func privateTable(dirs ...string) string {
	return "[exec.private]\ndirs = [\"" + strings.Join(dirs, `", "`) + "\"]\n"
}

// withPrivate adds the table alone to imp.toml, for a new folder and /dev/shm.
func withPrivate(t *testing.T) (dir string) {
	site(t)
	dir = sharedFolder(t)
	testbed.Configure(t, auditTable+privateTable(dir, "/dev/shm"))
	return dir
}

// held lists the jobs' folders in dir.
func held(dir string) []string {
	paths, _ := filepath.Glob(dir + "/imp-job-*")
	return paths
}

func TestPrivateFoldersAreEachJobsOwn(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	write(t, dir+"/nodes", "", 0o644)
	j := start(t, shell("head -c 8192 /dev/zero > "+dir+"/a; ln "+dir+"/a "+dir+"/again; printf 12345 > /dev/shm/b; truncate -s 1G /dev/shm/holes; "+greet+"; cat"))
	look := "ls -A " + dir + "; ls -A /dev/shm; stat -c '%a %u %d' " + dir + "; grep ' " + dir + " ' /proc/self/mounts | tail -n 1"
	nodes := run(t, guest.Command("sh", "-c", look), "").OK(t)
	contains(t, nodes, "nodes\n", "nosuid,nodev,noexec")
	equal(t, run(t, shell(look), request(t)).OK(t), nodes[strings.Index(nodes, "1777 0 "):])

	equal(t, len(held(dir)), 1)
	equal(t, len(read(held(dir)[0]+"/files/a")), 8192) // for root
	for _, u := range []testbed.User{guest, other, owner} {
		contains(t, run(t, u.Command("ls", held(dir)[0]+"/files"), "").Stderr, "Permission denied")
	}
	equal(t, strings.Count(read("/proc/self/mounts"), "imp-job")+strings.Count(read("/proc/self/mounts"), " "+dir+" "), 1)

	j.stdin.Close()
	equal(t, j.result().OK(t)+j.stderr(), "")
	equal(t, len(held(dir))+len(held("/dev/shm")), 0)
	equal(t, fmt.Sprint(records(t)[0].Private, *lastRecord(t).Left), fmt.Sprint([]string{dir, "/dev/shm"}, 8197))
}

func TestPrivateFoldersAreNotForRootCommands(t *testing.T) {
	ours(t)
	dir := sharedFolder(t)
	withCommand(t, "ls "+dir)
	testbed.Configure(t, privateTable(dir))
	write(t, dir+"/nodes", "", 0o644)
	equal(t, run(t, impRun("prolog"), "").OK(t), "nodes\n")
}

func TestLaterMountsReachAJobAndNoneOfOursTheNode(t *testing.T) {
	ours(t)
	dir, home := withPrivate(t), testbed.TempDir(t)
	j := start(t, inNamespace("mount --make-rshared /", shell(greet+"; read x; cat "+home+"/file")))
	mounts := read(fmt.Sprint("/proc/", j.front, "/mountinfo"))
	equal(t, strings.Count(mounts, " "+dir+" "), 1)
	lacks(t, mounts, "imp-job")
	run(t, testbed.Root.Command("nsenter", "--mount", "--target", fmt.Sprint(j.front), "sh", "-c", "mount -t tmpfs tmpfs $0; echo later > $0/file", home), "").OK(t)
	j.stdin.Close()
	equal(t, j.result().OK(t), "later\n")
}

func TestRemovalTakesWhateverTheJobLeft(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	write(t, victim+"/sub/file", "kept", 0o666)
	script := `cd ` + dir + `; ln -s ` + victim + ` link; ln -s ` + victim + `/sub/file file; mkfifo fifo; touch "$(printf 'a\n\377')" ./-rf
		mkdir -p shut/in; touch shut/in/x; chmod 0 shut/in shut; mkdir wide; (cd wide; seq 3000 | xargs touch)
		deep=$(printf 'd/%.0s' $(seq 1000)); mkdir -p a/$deep; for i in 1 2 3 4; do mkdir -p b/$deep; mv a b/$deep; mv b a; done`
	r := run(t, after("ulimit -n 64", shell(script)), request(t))
	equal(t, r.OK(t)+r.Stderr, "")
	equal(t, fmt.Sprint(held(dir), read(victim+"/sub/file")), "[]kept")
}

func TestRemovalCrossesNoMount(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	write(t, dir+"/victim/file", "kept", 0o644) // on the same device
	j := start(t, shell("mkdir "+dir+"/point; touch "+dir+"/other; "+greet+"; cat"))
	files := held(dir)[0] + "/files"
	must(t, unix.Mount(dir+"/victim", files+"/point", "", unix.MS_BIND, ""))
	j.stdin.Close()
	contains(t, j.result().Stderr, "warning: private folder "+dir, "busy")
	left, _ := filepath.Glob(files + "/*")
	equal(t, fmt.Sprint(left, read(dir+"/victim/file")), "["+files+"/point]kept")

	must(t, unix.Unmount(files+"/point", 0))
	launches(t, request(t))
	eventually(t, "a later launch has removed the rest", func() bool { return held(dir) == nil })
}

// A process outside the job, with a descriptor of its folder, swaps folders for links while they are removed.
func TestRemovalCannotBeLedAstray(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	for i := range 20 {
		write(t, fmt.Sprint(victim, "/", i), "kept", 0o644)
	}
	for range 10 {
		j := start(t, shell("cd "+dir+"; mkdir swap; ln -s "+victim+" link; (cd swap; seq 0 19 | xargs touch); "+greet+"; cat"))
		files, err := os.Open(fmt.Sprint("/proc/", j.shell, "/root", dir))
		must(t, err)
		j.stdin.Close()
		for fd := int(files.Fd()); unix.Renameat2(fd, "swap", fd, "link", unix.RENAME_EXCHANGE) == nil && alive(j.front); {
		}
		files.Close()
		j.wait()
	}
	left, _ := os.ReadDir(victim)
	equal(t, len(left), 20)
}

func TestSweepTrustsNoNameOfAUsers(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	write(t, victim+"/files/file", "kept", 0o600)
	must(t, os.Chmod(victim, 0o700)) // just like a job's
	run(t, other.Command("sh", "-euc", "cd $0; ln -s $1 imp-job-link@$2; mkfifo imp-job-fifo@$2; mkdir -p -m 700 imp-job-own@$2 imp-job-own@$2/files; touch imp-job-own@$2/files/x", dir, victim, node.Name()), "").OK(t)
	launches(t, request(t))
	equal(t, fmt.Sprint(len(held(dir)), read(victim+"/files/file")), "3kept")
}

func TestLaterLaunchRemovesWhatAKilledMonitorLeft(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	const mark = "echo mine > /dev/shm/f; "
	running := start(t, shell(mark+greet+"; cat; cat /dev/shm/f"))
	orphaned := start(t, testbed.NewCgroup(t, "broker").Place(shell(mark+withDaemon+"; exec cat")))
	daemon := orphaned.number()
	signal(t, orphaned.monitor, syscall.SIGKILL)
	orphaned.wait()
	sweep := func() {
		j := start(t, shell(greet))
		ends(t, j.monitor)
	}
	sweep()
	equal(t, read(fmt.Sprint("/proc/", daemon, "/root/dev/shm/f")), "mine\n") // its daemon is still at work

	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, daemon)
	sweep()
	equal(t, fmt.Sprint(len(held(dir)), len(held("/dev/shm"))), "1 1")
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
	ends(t, startOnNode(t, "n1", greet).monitor)
	equal(t, len(held(dir)) == 1 && read(held(dir)[0]+"/files/f") == "results\n", true)
	ends(t, startOnNode(t, "gpu-n1", greet).monitor)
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
		ends(t, startOnNode(t, name, greet).monitor)
		file := read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f"))
		must(t, syscall.Kill(daemon, syscall.SIGKILL))
		ends(t, daemon)
		equal(t, file, "mine\n")
		ends(t, startOnNode(t, name, greet).monitor)
		equal(t, len(held(dir)), 0)
	}
}

// startWithStalledSweep starts a short job whose sweep stops at a leftover in dir until resume is called.
// The sweep reads each process's mounts, and here one such file is a FIFO that nobody writes.
func startWithStalledSweep(t *testing.T, dir string) (j *job, resume func()) {
	old := dir + "/imp-job-old@" + node.Name()
	must(t, os.Mkdir(old, 0o700))
	write(t, old+"/files/file", "", 0o644)
	idler := bystander(t, other.Command("sleep", "600"))
	fifo := testbed.TempDir(t)
	must(t, unix.Mkfifo(fifo+"/mountinfo", 0o600))
	j = start(t, testbed.NewCgroup(t, "broker").Place(inNamespace(fmt.Sprint("mount --bind ", fifo, " /proc/", idler), shell(greet))))
	return j, func() { must(t, os.WriteFile(fifo+"/mountinfo", nil, 0)) }
}

func TestLaunchDoesNotWaitForASweep(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j, resume := startWithStalledSweep(t, dir)
	equal(t, j.result().OK(t)+events(t), "start end")
	equal(t, alive(j.monitor) && len(held(dir)) == 1, true)
	resume()
	ends(t, j.monitor)
	equal(t, len(held(dir)), 0)
}

func TestSweepLetsGoOfAFolderThatItHasDone(t *testing.T) {
	ours(t)
	first, second := testbed.TempDir(t), sharedFolder(t)
	withPAM(t, "session required pam_exec.so seteuid "+mountingHook(t, first))
	testbed.Configure(t, privateTable(first, second))
	j, resume := startWithStalledSweep(t, second)
	r := j.result()
	resume()
	ends(t, j.monitor)
	equal(t, r.OK(t)+r.Stderr, "")
}

func TestLeftoversThatFillAFolderRefuseNothing(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	must(t, unix.Mount("", dir, "", unix.MS_REMOUNT, "nr_inodes=20"))
	j := start(t, shell("cd "+dir+"; seq 30 | xargs touch 2>&-; "+greet+"; exec cat"))
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	launches(t, request(t))
	equal(t, len(held(dir)), 0)
}

func TestRemovalDoesNotHoldUpACancel(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; cat")))
	// The same user, from outside the job.
	refill := guest.Command("bash", "-c", fmt.Sprint("cd /proc/", j.shell, "/root", dir, "; while :; do true > $((i++)) || { mkdir d && cd d; } || exit; done"))
	bystander(t, refill)
	eventually(t, "it is at work", func() bool { _, err := os.Stat(held(dir)[0] + "/files/100"); return err == nil })
	j.stdin.Close()
	ends(t, j.shell)
	syscall.Kill(j.front, syscall.SIGUSR1)
	j.wait()
	ends(t, j.monitor)
	equal(t, fmt.Sprint(events(t), held(dir)), "start end[]")
}

func TestBindMountOfAPrivateFolderIsPrivateToo(t *testing.T) {
	ours(t)
	dir, bound := withPrivate(t), testbed.TempDir(t)
	write(t, dir+"/nodes", "", 0o644)
	testbed.Configure(t, privateTable(dir, bound))
	equal(t, run(t, inNamespace("mount --bind "+dir+" "+bound, shell("ls -A "+bound)), request(t)).OK(t), "")
}

func TestPrivateFolderKeepsTheNodesACL(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	// user::rwx user:alice:r-x group::rwx mask::rwx other::rwx
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range [][2]uint32{{7<<16 | 1, 0}, {5<<16 | 2, guest.ID}, {7<<16 | 4, 0}, {7<<16 | 16, 0}, {7<<16 | 32, 0}} {
		acl = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(acl, entry[0]), entry[1])
	}
	if err := unix.Setxattr(dir, "system.posix_acl_access", acl, 0); err == unix.EOPNOTSUPP {
		t.Skip("this kernel's tmpfs has no ACLs")
	}
	contains(t, run(t, shell("touch "+dir+"/x"), request(t)).Stderr, "Permission denied")
}

func TestPrivateFoldersLastAsLongAsDaemons(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell("printf abc > "+dir+"/f; "+withDaemon)))
	daemon := j.number()
	j.result().OK(t)
	equal(t, read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f")), "abc")
	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, j.monitor)
	equal(t, fmt.Sprint(events(t), *lastRecord(t).Left, held(dir)), "start end3 []")
}

func TestPrivateFoldersWithPAMAndDevices(t *testing.T) {
	ours(t)
	dir := sharedFolder(t)
	log := withPAM(t, module("open", "cover "+dir))
	alias := testbed.TempDir(t) + "/alias"
	must(t, os.Symlink(dir, alias))
	testbed.Configure(t, auditTable+privateTable(dir, alias))
	cmd := testbed.NewCgroup(t, "imp-shell").Place(shell("ls -A " + dir + "; printf abc > " + alias + "/f; cat " + dir + "/f; df --output=source " + dir + " | tail -n 1"))
	write(t, log, "", 0o644)
	equal(t, run(t, cmd, confined(t, `"DevicePolicy": "closed"`)).OK(t), "abcinstance\n")
	equal(t, fmt.Sprint(read(log), *lastRecord(t).Left), closed+"3")
}

// mountingHook returns a script for pam_exec that mounts on dir, with the options in HOOK.options, and unmounts at close.
func mountingHook(t *testing.T, dir string) string {
	t.Cleanup(func() { unix.Unmount(dir, unix.MNT_DETACH) })
	hook := write(t, testbed.TempDir(t)+"/hook", "#!/bin/sh\nif [ $PAM_TYPE = open_session ]; then mount -t tmpfs $(cat $0.options) scratch "+dir+"; else umount "+dir+"; fi\n", 0o755)
	write(t, hook+".options", "", 0o644)
	return hook
}

func TestModuleMayUnmountAPrivateFolderAtClose(t *testing.T) {
	ours(t)
	dir, alias := testbed.TempDir(t), testbed.TempDir(t)+"/alias"
	must(t, os.Symlink(dir, alias))
	hook := mountingHook(t, dir)
	log := withPAM(t, "session required pam_exec.so seteuid "+hook)
	testbed.Configure(t, privateTable(dir, alias))
	for _, c := range []struct {
		options, program string
		status           int
	}{{"-o rw", "/bin/sh", 0}, {"-o rw", "/run/tmp/shell", 127}, {"-o ro", "/bin/sh", 1}} {
		write(t, hook+".options", c.options, 0o644)
		write(t, log, "", 0o644)
		equal(t, run(t, impExec(c.program, "-c", "true"), request(t)).Status.ExitStatus(), c.status)
		equal(t, read(log), closed)
		lacks(t, read("/proc/self/mounts"), dir)
	}
}

func TestPrivateFolderThatCannotBeMadeRefuses(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	for setup, cause := range map[string]string{
		"mount -t tmpfs -o ro tmpfs /dev/shm":          "read-only",
		"mount -t tmpfs -o nr_inodes=1 tmpfs /dev/shm": "no space left",
		"mount -t tmpfs -o nr_inodes=2 tmpfs /dev/shm": "no space left",
		"mount -t tmpfs -o mode=777 tmpfs /dev/shm":    "bad file permissions",
		"mount -t tmpfs -o uid=61003 tmpfs /dev/shm":   "insecure file ownership",
		"mount -t tmpfs -o mode=755 tmpfs /dev":        "no such file",
	} {
		run(t, inNamespace(setup, shell("echo ran")), request(t)).Refused(t, "private folder /dev/shm", cause)
	}
	cmd := owner.Command(denying(testbed.FluxImp, unix.SYS_UNSHARE, unix.SYS_UNSHARE, "EPERM"), "exec", "id", "-u")
	run(t, cmd, request(t)).Refused(t, "private folder "+dir, "unshare: operation not permitted")
	equal(t, len(held(dir))+len(held("/dev/shm")), 0)

	input := request(t)
	for dirs, phrase := range map[string]string{`"tmp"`: "absolute", `"/"`: "is /", `"/tmp", "/tmp/x"`: "overlaps", `"/tmp/", "/tmp"`: "overlaps"} {
		testbed.Configure(t, "[exec.private]\ndirs = ["+dirs+"]")
		launch(t, input).Refused(t, "exec.private.dirs", phrase)
	}
}
