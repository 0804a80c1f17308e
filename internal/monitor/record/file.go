package record

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/trust"
)

// readers returns the group for a folder that we make: imp-audit, or else root's.
// The package makes that group in /etc/group, so no directory is asked, which could hang.
func readers() (gid uint32) {
	groups, _ := node.Read("/etc/group")
	_, entry, _ := strings.Cut("\n"+groups, "\nimp-audit:x:")
	fmt.Sscanf(entry, "%d:", &gid)
	return gid
}

// A File is the audit file. It is opened anew for each record, so it can be
// rotated at any time, and it is never locked: whoever can read it or stop a
// monitor could hold a lock for ever. One write with O_APPEND keeps a line whole.
type File struct {
	Path  string
	Sync  bool
	Owner trust.Owner
}

// Append adds r as a line. If it returns nil, the line is whole and on its own.
func (f File) Append(r *Record) error {
	if err := f.append(r.line()); err != nil {
		return fmt.Errorf("cannot write the audit record to %s: %w", f.Path, err)
	}
	return nil
}

// DiskFailed reports whether an error of Append is the storage's: full, read-only or broken.
func DiskFailed(err error) bool {
	return isAny(err, unix.ENOSPC, unix.EDQUOT, unix.EROFS, unix.EIO, unix.ESTALE, unix.EUCLEAN)
}

// PathFailed reports whether it comes from what root has put at the file's path.
func PathFailed(err error) bool {
	_, untrusted := errors.AsType[*trust.Fault](err)
	return untrusted || isAny(err, unix.ENOENT, unix.ENOTDIR, unix.EISDIR, unix.ELOOP, unix.EACCES, unix.EPERM)
}

func isAny(err error, errnos ...unix.Errno) bool {
	errno, _ := errors.AsType[unix.Errno](err)
	return slices.Contains(errnos, errno)
}

func (f File) append(line []byte) error {
	dir, err := f.Owner.MakeDir(path.Dir(f.Path), 0o750, readers)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	fd, err := f.Owner.OpenIn(dir, path.Base(f.Path), f.Path, unix.O_RDWR|unix.O_APPEND|unix.O_CREAT|unix.O_NOFOLLOW)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	fresh := st.Size == 0
	if fresh && st.Mode&0o777 == 0o600 { // as it was just made
		var folder unix.Stat_t
		if unix.Fstat(dir, &folder) == nil && unix.Fchown(fd, -1, int(folder.Gid)) == nil {
			unix.Fchmod(fd, 0o640)
		}
	}
	if err := appendLine(fd, st.Size, line); err != nil {
		return err
	}
	if unix.Fstat(fd, &st) == nil && st.Nlink == 0 { // the owner held us up until it was rotated away
		return errors.New("the file was removed meanwhile")
	}
	if !f.Sync {
		return nil
	}
	if err := unix.Fsync(fd); err != nil || !fresh {
		return err
	}
	return node.SyncFolder(dir, ".")
}

func appendLine(fd int, size int64, line []byte) error {
	var limit unix.Rlimit
	unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) // fails only for a bad argument
	for range 3 {
		if uint64(size)+uint64(len(line)) >= limit.Cur { // checked first, because the kernel would write what fits
			return errors.New("the caller's file-size limit (ulimit -f) is too low")
		}
		text := line
		if isTorn(fd, size) {
			text = append([]byte{'\n'}, line...)
		}
		n, err := unix.Write(fd, text)
		if err != nil {
			return err
		}
		if end, _ := unix.Seek(fd, 0, unix.SEEK_CUR); n < len(text) && uint64(end) >= limit.Cur {
			return unix.EFBIG // others wrote meanwhile; the caller's limit must not pass for a full disk
		} else if n < len(text) {
			return unix.ENOSPC
		}
		// Another writer may have torn its line since we looked; then ours is
		// part of that one, and must be written again.
		if size, err = unix.Seek(fd, 0, unix.SEEK_CUR); err != nil || startsLine(fd, size-int64(len(line))) {
			return err
		}
	}
	return errors.New("other writers keep leaving their lines unfinished")
}

func startsLine(fd int, offset int64) bool {
	var before [1]byte
	n, _ := unix.Pread(fd, before[:], offset-1)
	return n != 1 || before[0] == '\n'
}

// isTorn reports whether the file, of that size, ends in a line that nobody is still writing.
func isTorn(fd int, size int64) bool {
	if startsLine(fd, size) {
		return false
	}
	unix.Seek(fd, 0, unix.SEEK_DATA) // waits for a write under way, on ext4 and tmpfs
	time.Sleep(10 * time.Millisecond)
	now, _ := unix.Seek(fd, 0, unix.SEEK_END)
	return now == size
}
