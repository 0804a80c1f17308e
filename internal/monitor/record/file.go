package record

import (
	"errors"
	"fmt"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/trust"
)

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

func (f File) append(line []byte) error {
	dir, err := f.Owner.OpenDir(path.Dir(f.Path))
	if errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("%w; hint: install -d -m 2750 %s", err, path.Dir(f.Path))
	} else if err != nil {
		return err
	}
	defer unix.Close(dir)
	fd, err := f.Owner.OpenIn(dir, path.Base(f.Path), f.Path, unix.O_RDWR|unix.O_APPEND|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	fresh := st.Size == 0
	if fresh && st.Mode&0o777 == 0o600 { // as it was just made, with the caller's group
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
	return unix.Fsync(dir)
}

func appendLine(fd int, size int64, line []byte) error {
	var limit unix.Rlimit // checked first, because the kernel would write what fits
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && uint64(size)+uint64(len(line)) >= limit.Cur {
		return errors.New("the caller's file-size limit (ulimit -f) is too low")
	}
	for range 3 {
		text := line
		if isTorn(fd, size) {
			text = append([]byte{'\n'}, line...)
		}
		n, err := unix.Write(fd, text)
		if err != nil {
			return err
		}
		if n < len(text) {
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
