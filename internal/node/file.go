package node

import (
	"math"
	"slices"

	"golang.org/x/sys/unix"
)

// These do without package os, whose files would cost every launch time and memory.

func withFile(dir int, path string, flags int, use func(fd int) error) error {
	fd, err := unix.Openat(dir, path, flags|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return use(fd)
}

// ReadAll reads fd to its end, or until it has more than limit bytes.
func ReadAll(fd, limit int) ([]byte, error) {
	var data []byte
	for len(data) <= limit {
		data = slices.Grow(data, 1024)
		n, err := unix.Read(fd, data[len(data):cap(data)])
		if n <= 0 {
			return data, err
		}
		data = data[:len(data)+n]
	}
	return data, nil
}

// ReadAt returns a file of the kernel's, such as one under /proc. path is relative to dir.
func ReadAt(dir int, path string) (text string, err error) {
	err = withFile(dir, path, unix.O_RDONLY, func(fd int) error {
		data, err := ReadAll(fd, math.MaxInt)
		text = string(data)
		return err
	})
	return text, err
}

// Read is ReadAt for an absolute path.
func Read(path string) (string, error) { return ReadAt(unix.AT_FDCWD, path) }

// Write gives text to a file of the kernel's.
func Write(path, text string) error {
	return withFile(unix.AT_FDCWD, path, unix.O_WRONLY, func(fd int) error {
		_, err := unix.Write(fd, []byte(text))
		return err
	})
}

// Create makes an empty file, or fails if the name is taken.
func Create(dir int, path string) error {
	return withFile(dir, path, unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY, func(int) error { return nil })
}

// SyncFolder puts a folder's entries on the disk.
func SyncFolder(dir int, path string) error {
	return withFile(dir, path, unix.O_RDONLY|unix.O_DIRECTORY, unix.Fsync)
}

// Each visits the names in a folder, in no order, until visit returns false.
func Each(dir int, path string, visit func(name string) bool) error {
	return withFile(dir, path, unix.O_RDONLY|unix.O_DIRECTORY, func(fd int) error {
		var buf [4096]byte
		for {
			n, err := unix.Getdents(fd, buf[:])
			_, _, names := unix.ParseDirent(buf[:max(n, 0)], -1, nil)
			if n <= 0 || slices.ContainsFunc(names, func(name string) bool { return !visit(name) }) {
				return err
			}
		}
	})
}

// List returns at most limit names from a folder; -1 means all.
func List(dir int, path string, limit int) (names []string, err error) {
	err = Each(dir, path, func(name string) bool {
		names = append(names, name)
		return len(names) != limit
	})
	return names, err
}
