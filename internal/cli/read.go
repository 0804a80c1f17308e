package cli

import (
	"fmt"
	"io"
	"os"

	"imp/internal/hint"
)

const maxSize = 4 << 20

// ReadText returns a small file's content without a byte-order mark.
func ReadText(path string) ([]byte, error) { return read(path, false) }

// ReadSecret is ReadText for a file that only its owner and its group may use.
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
		return nil, hint.Add(fmt.Errorf("%s holds a secret, but is open to every user (mode %04o)", path, mode.Perm()),
			"chmod o-rw %s", path)
	}
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if len(data) > maxSize {
		return nil, fmt.Errorf("%s is larger than the limit of 4 MiB", path)
	}
	if err != nil {
		return nil, err
	}
	if data, err = Text(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

// Load reads a file with ReadText or ReadSecret and parses it. Any error names the file.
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

// ReadInput returns the content of the file called name, or of stdin for "-", byte for byte.
func ReadInput(name string, limit int, tooLarge error) ([]byte, error) {
	from := os.Stdin
	if name != "-" {
		var err error
		if from, err = os.Open(name); err != nil {
			return nil, err
		}
		defer from.Close()
	}
	data, err := io.ReadAll(io.LimitReader(from, int64(limit)+1))
	if len(data) > limit {
		return nil, tooLarge
	}
	return data, err
}
