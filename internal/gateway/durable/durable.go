// Package durable writes files that are whole or absent after a crash.
package durable

import (
	"cmp"
	"os"
	"path/filepath"
)

// Replace puts data in the file name, with mode 0600 unless prepare, which may
// be nil, changes that. Writers of one name must take turns.
func Replace(root *os.Root, name string, data []byte, prepare func(*os.File) error) error {
	dir, draft := filepath.Dir(name), filepath.Join(filepath.Dir(name), "."+filepath.Base(name)+".new")
	root.Remove(draft) // left by a crash
	file, err := root.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if prepare != nil {
		err = prepare(file)
	}
	if err == nil {
		_, err = file.Write(data)
	}
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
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
