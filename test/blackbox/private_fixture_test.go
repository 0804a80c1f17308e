package blackbox

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

// asRoot runs a script, which must succeed, and returns its output.
func asRoot(t *testing.T, script string) string {
	t.Helper()
	return run(t, testbed.Root.Command("sh", "-euc", script), "").OK(t)
}

// inJob runs a script as a job of the guest's, which must succeed without a word on stderr.
func inJob(t *testing.T, script string) string {
	t.Helper()
	r := run(t, shell(script), request(t))
	equal(t, r.Stderr, "")
	return r.OK(t)
}

// mountPoint returns a folder from which the test's mount is taken at its end.
func mountPoint(t *testing.T) string {
	dir := testbed.TempDir(t)
	t.Cleanup(func() { unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

// sharedFolder stands for a /tmp in memory: a mount of its own, which anyone may write.
func sharedFolder(t *testing.T) string {
	dir := mountPoint(t)
	must(t, unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=1777"))
	return dir
}

// sharedDisk stands for a /tmp that has a disk to itself.
func sharedDisk(t *testing.T) string {
	dir := disk(t, "ext4", "-N", "20000")
	must(t, os.Remove(dir+"/lost+found"))
	must(t, unix.Chmod(dir, 0o1777))
	must(t, unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""))
	return dir
}

// sharedIn stands for a /tmp that is a plain folder of the disk at top.
func sharedIn(t *testing.T, top string) string {
	asRoot(t, "mkdir -m 1777 "+top+"/tmp")
	return top + "/tmp"
}

// disk mounts a new file system on a loop device, which goes with the mount.
func disk(t *testing.T, kind string, mkfsFlags ...string) (top string) {
	t.Helper()
	work, top := testbed.TempDir(t), mountPoint(t)
	image := write(t, work+"/image", "", 0o600)
	must(t, os.Truncate(image, 320<<20))
	run(t, testbed.Root.Command("mkfs."+kind, append(mkfsFlags, "-q", image)...), "").OK(t)
	const loopMajor, miscMajor, loopControl = 7, 10, 237
	open := func(name string, mode uint32, device uint64) *os.File {
		if device != 0 {
			must(t, unix.Mknod(name, mode|0o600, int(device)))
		}
		f, err := os.OpenFile(name, os.O_RDWR, 0)
		must(t, err)
		return f
	}
	control, file := open(work+"/control", unix.S_IFCHR, unix.Mkdev(miscMajor, loopControl)), open(image, 0, 0)
	defer control.Close()
	defer file.Close()
	for try := 0; ; try++ {
		free, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		must(t, err)
		loop := open(fmt.Sprint(work, "/loop-", try), unix.S_IFBLK, unix.Mkdev(loopMajor, uint32(free)))
		defer loop.Close()
		err = unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_FD, int(file.Fd()))
		if err == unix.EBUSY && try < 10 { // another test was quicker
			continue
		}
		must(t, err)
		must(t, unix.IoctlLoopSetStatus64(int(loop.Fd()), &unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}))
		must(t, unix.Mount(loop.Name(), top, kind, 0, ""))
		return top
	}
}

// byDir returns a line for [exec.private], such as backing = { "/tmp" = "/nvme" }.
func byDir(key, dir, value string) string { return fmt.Sprintf("%s = { %q = %q }\n", key, dir, value) }
