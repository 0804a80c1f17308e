package blackbox

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

func privateTable(dirs ...string) string {
	return "[exec.private]\ndirs = [\"" + strings.Join(dirs, `", "`) + "\"]\n"
}

// withPrivate adds the table alone to imp.toml, for a new disk and /dev/shm.
func withPrivate(t *testing.T) (dir string) {
	site(t)
	dir = sharedDisk(t)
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
	look := "ls " + dir + "; ls -A /dev/shm; stat -c '%a %u %d' " + dir + "; grep ' " + dir + " ' /proc/self/mounts | tail -n 1"
	nodes := run(t, guest.Command("sh", "-c", look), "").OK(t)
	contains(t, nodes, "nodes\n", "nosuid,nodev,noexec")
	equal(t, run(t, shell(look), request(t)).OK(t), nodes[strings.Index(nodes, "1777 0 "):])

	equal(t, fmt.Sprint(len(held(dir)), len(held("/dev/shm"))), "1 0")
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

func TestBindMountOfAPrivateFolderIsPrivateToo(t *testing.T) {
	ours(t)
	dir, bound := withPrivate(t), testbed.TempDir(t)
	write(t, dir+"/nodes", "", 0o644)
	testbed.Configure(t, privateTable(dir, bound))
	equal(t, run(t, inNamespace("mount --bind "+dir+" "+bound, shell("ls "+bound)), request(t)).OK(t), "")
}

func TestPrivateFoldersLastAsLongAsDaemons(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell("printf abc > "+dir+"/f; "+withDaemon)))
	daemon := j.number()
	j.result().OK(t)
	equal(t, events(t), "start end") // when the front reported it
	equal(t, lastRecord(t).Left, nil)
	equal(t, read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f")), "abc")
	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, j.monitor)
	equal(t, events(t), "start end")
	equal(t, len(held(dir)), 0)
}

func TestPrivateFoldersWithPAMAndDevices(t *testing.T) {
	ours(t)
	dir := sharedFolder(t)
	log := withPAM(t, module("open", "cover "+dir))
	alias := testbed.TempDir(t) + "/alias"
	must(t, os.Symlink(dir, alias))
	testbed.Configure(t, auditTable+privateTable(dir, alias)+"ipc = true")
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
		"mount -t tmpfs -o ro tmpfs /dev/shm":        "read-only",
		"mount -t tmpfs -o mode=777 tmpfs /dev/shm":  "bad file permissions",
		"mount -t tmpfs -o uid=61003 tmpfs /dev/shm": "insecure file ownership",
		"mount -t tmpfs -o mode=755 tmpfs /dev":      "no such file",
	} {
		run(t, inNamespace(setup, shell("echo ran")), request(t)).Refused(t, "private folder /dev/shm", cause)
	}
	run(t, inNamespace("mount -o remount,bind,ro "+dir, shell("echo ran")), request(t)).Refused(t, "private folder "+dir, "read-only")
	cmd := owner.Command(denying(testbed.FluxImp, unix.SYS_UNSHARE, unix.SYS_UNSHARE, "EPERM"), "exec", "id", "-u")
	run(t, cmd, request(t)).Refused(t, "private folder "+dir, "unshare: operation not permitted")
	equal(t, len(held(dir))+len(held("/dev/shm")), 0)

	input := request(t)
	for dirs, phrase := range map[string]string{`"tmp"`: "absolute", `"/"`: "is /", `"/tmp", "/tmp/x"`: "overlaps", `"/tmp/", "/tmp"`: "overlaps"} {
		testbed.Configure(t, "[exec.private]\ndirs = ["+dirs+"]")
		launch(t, input).Refused(t, "exec.private.dirs", phrase)
	}
}
