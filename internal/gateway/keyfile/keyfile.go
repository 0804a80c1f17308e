// Package keyfile reads the small files that hold the gateway's keys and settings.
package keyfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

const maxSize = 4 << 20

// Read returns a file's content without a byte-order mark.
func Read(path string) ([]byte, error) { return read(path, false) }

// ReadSecret is Read for a file that only its owner and its group may use.
func ReadSecret(path string) ([]byte, error) { return read(path, true) }

func read(path string, secret bool) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if mode := info.Mode(); secret && mode.IsRegular() && mode&0o006 != 0 {
		return nil, fmt.Errorf("%s holds a secret, but is open to every user (mode %04o); hint: chmod o-rw %[1]s", path, mode.Perm())
	}
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if len(data) > maxSize {
		return nil, fmt.Errorf("%s is larger than the limit of 4 MiB", path)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), err
}

// Load reads a file with Read or ReadSecret and parses it. Any error names the file.
func Load[T any](path string, read func(string) ([]byte, error), parse func([]byte) (T, error)) (value T, err error) {
	data, err := read(path)
	if err != nil {
		return value, err
	}
	if value, err = parse(data); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return value, err
}
