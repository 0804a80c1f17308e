package scan

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// A folder remembers the names in a folder while that is unchanged, so that a
// thousand trails in it cost one listing. A nil folder remembers nothing.
type folder struct {
	mu      sync.Mutex
	changed time.Time // zero unless names can be used again
	names   []string
}

// namesFrom returns the sorted names in dir, but for those that sort before first.
func (f *folder) namesFrom(dir, first string) ([]string, error) {
	if f == nil {
		f = new(folder)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	info, err := os.Stat(dir)
	if err != nil {
		return nil, err
	}
	if changed := info.ModTime(); !changed.Equal(f.changed) {
		settled := isSettled(changed)
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		f.changed, f.names = time.Time{}, make([]string, len(entries))
		for i, entry := range entries {
			f.names[i] = entry.Name()
		}
		if settled {
			f.changed = changed
		}
	}
	at, _ := slices.BinarySearch(f.names, first)
	return f.names[at:], nil
}

// isSettled reports whether a further change would get another time stamp.
func isSettled(changed time.Time) bool {
	tick := 20 * time.Millisecond
	if changed.Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	return time.Since(changed).Abs() > tick
}

// trailsIn names the files in dir and below it, but for hidden ones, SQLite's side files,
// and those that are read as another's rotated files. above are the folders that lead to it.
func trailsIn(dir string, above []fs.FileInfo) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	trails := map[string]bool{}
	for _, entry := range entries {
		trails[entry.Name()] = !entry.IsDir()
	}
	for _, entry := range entries {
		name, path := entry.Name(), filepath.Join(dir, entry.Name())
		if strings.HasPrefix(name, ".") || BelongsToOne(name, trails) {
			continue
		}
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && entry.Type().IsRegular(): // rotated just now
		case err != nil:
			return nil, err
		case info.IsDir():
			if slices.ContainsFunc(above, func(a fs.FileInfo) bool { return os.SameFile(a, info) }) {
				continue
			}
			below, err := trailsIn(path, append(above, info))
			if err != nil {
				return nil, err
			}
			paths = append(paths, below...)
			continue
		case !info.Mode().IsRegular():
			return nil, fmt.Errorf("%s is not a regular file", path)
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// BelongsToOne reports whether a file is read with one of the trails, or is a side file of one.
func BelongsToOne(name string, trails map[string]bool) bool {
	for i := range name {
		if trails[name[:i]] && (rotatedSuffix.MatchString(name[i:]) || slices.Contains([]string{"-wal", "-shm", "-journal"}, name[i:])) {
			return true
		}
	}
	match := rotatedInfix.FindStringSubmatch(name)
	return match != nil && trails[match[1]+match[3]]
}
