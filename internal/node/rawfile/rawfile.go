// Package rawfile reads files by descriptor. Unlike package os it never starts
// the runtime's poller, which would cost every launch time and descriptors.
package rawfile

import (
	"math"
	"slices"

	"golang.org/x/sys/unix"
)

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

// Read returns a file of the kernel's, such as one under /proc. path is
// relative to dir, which may be unix.AT_FDCWD.
func Read(dir int, path string) (string, error) {
	fd, err := unix.Openat(dir, path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	data, err := ReadAll(fd, math.MaxInt)
	return string(data), err
}

// Write gives text to a file of the kernel's.
func Write(path, text string) error {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, err = unix.Write(fd, []byte(text))
	return err
}

// Each visits the names in a folder, in no order, until visit returns false.
func Each(dir int, path string, visit func(name string) bool) error {
	fd, err := unix.Openat(dir, path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var buf [4096]byte
	for {
		n, err := unix.Getdents(fd, buf[:])
		if n <= 0 {
			return err
		}
		_, _, names := unix.ParseDirent(buf[:n], -1, nil)
		for _, name := range names {
			if !visit(name) {
				return nil
			}
		}
	}
}

// List returns at most limit names from a folder; -1 means all.
func List(dir int, path string, limit int) (names []string, err error) {
	err = Each(dir, path, func(name string) bool {
		names = append(names, name)
		return len(names) != limit
	})
	return names, err
}
