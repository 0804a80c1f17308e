package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"imp/internal/hint"
)

// Replace puts data in the file name, whole or not at all, with mode 0600 unless
// prepare, which may be nil, changes that. Writers of one name must take turns.
func Replace(root *os.Root, name string, data []byte, prepare func(*os.File) error) error {
	dir, draft := filepath.Dir(name), filepath.Join(filepath.Dir(name), "."+filepath.Base(name)+".new")
	root.Remove(draft) // left by a crash
	file, err := root.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = fill(file, data, prepare); err == nil {
		err = root.Rename(draft, name)
	}
	if err != nil {
		root.Remove(draft)
		return err
	}
	return SyncDir(root, dir)
}

// SyncDir makes the names in a folder outlast a crash.
func SyncDir(root *os.Root, name string) error {
	dir, err := root.Open(name)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}

// CreateKey writes a new private key to path, with the mode of Replace, and
// prints its public half. It leaves no file if either fails.
func CreateKey(path string, private, public []byte, prepare func(*os.File) error) error {
	if path == "-" {
		return hint.New("a private key is never printed", "name a file")
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return hint.Add(fmt.Errorf("%s exists, and a key is never overwritten", path), "choose another name")
	} else if err != nil {
		return err
	}
	if err = fill(file, private, prepare); err == nil {
		_, err = os.Stdout.Write(public)
	}
	if err != nil {
		os.Remove(path) // it would only stand in the way of another try
	}
	return err
}

// fill writes a new file through to the disk, and closes it.
func fill(file *os.File, data []byte, prepare func(*os.File) error) (err error) {
	if prepare != nil {
		err = prepare(file)
	}
	if err == nil {
		_, err = file.Write(data)
	}
	return cmp.Or(err, file.Sync(), file.Close())
}
