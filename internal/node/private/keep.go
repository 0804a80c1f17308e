package private

// Sites run cleaners that remove empty folders. Two folders must never look empty to
// them: a job's folder that lies in their way, and the node's folder that a job's covers.

import (
	"fmt"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

const keepName = ".imp-keep"

// keep puts a file in dir that cleaners spare: it is not empty (find -empty), read-only and
// root's (tmpreaper and tmpwatch), and dated ten years ahead (find -mtime and -atime).
func keep(dir int, name string) error {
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

// pin keeps the node's folder from being empty while f's files are stored elsewhere.
// If a cleaner removed that folder, the kernel would take the job's mount away.
func (f *Folder) pin() {
	if f.needsPin() && f.Store != f.node.path {
		keep(f.node.fd, f.outer.pinName()) // a full disk or a read-only one need not stop the launch
	}
}

// needsPin is false for a mount point, which nobody can remove.
func (f *Folder) needsPin() bool { return f.node.mount.point != f.node.path }

// unpin removes o's pin from the node's folder. There may be none, and one that stays holds no data.
// Only root can change the folder's path, and unlink does not follow the last name.
func (f *Folder) unpin(o *outer) {
	if f.needsPin() {
		unix.Unlink(path.Join(f.node.path, o.pinName()))
	}
}

func (o *outer) pinName() string { return "." + path.Base(o.path) }
