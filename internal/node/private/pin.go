package private

// Sites run cleaners that remove empty folders. Two folders must never look empty to
// them: a job's folder that lies in their way, and the node's folder that a job's hides.

import (
	"fmt"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

const keepName = ".imp-keep"

// createKeepFile puts a file in dir that cleaners spare: it is not empty (find -empty), read-only and
// root's (tmpreaper and tmpwatch), and dated ten years ahead (find -mtime and -atime).
func createKeepFile(dir int, name string) error {
	const tenYears = 10 * 365 * 24 * time.Hour
	fd, err := unix.Openat(dir, name, unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY|unix.O_CLOEXEC, 0o444)
	if err != nil {
		return fmt.Errorf("making %s: %w", name, err)
	}
	defer unix.Close(fd)
	unix.Ftruncate(fd, 1) // a hole; hugetlbfs refuses that size, and the file is then only empty
	ahead := unix.NsecToTimespec(time.Now().Add(tenYears).UnixNano())
	return unix.UtimesNanoAt(dir, name, []unix.Timespec{ahead, ahead}, unix.AT_SYMLINK_NOFOLLOW)
}

// pin keeps the node's folder from being empty while f's files are stored elsewhere, by a file with
// the job folder's name after a dot. If a cleaner removed the node's folder, the kernel would take the
// job's mount away. The pin is made after the job folder, and removed before it.
func (f *Folder) pin() {
	if f.needsPin() {
		createKeepFile(f.Node.FD, "."+path.Base(f.files.Path)) // a full or read-only disk need not stop the launch
	}
}

// needsPin is false for a mount point, which nobody can remove. A job in memory leaves nothing on the
// node, not even a pin, though its folder may be a plain one of a larger tmpfs.
func (f *Folder) needsPin() bool {
	return f.Store != nil && f.Store != f.Node && !f.Node.isMountPoint()
}

// unpin can go by the path: only root can change it, and unlink does not follow the last name.
func (f *Folder) unpin() {
	if f.needsPin() {
		unix.Unlink(path.Join(f.Node.Path, "."+path.Base(f.files.Path))) // one that stays is swept
	}
}
