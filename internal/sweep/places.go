package sweep

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/monitor/record"
	"imp/internal/node/private"
)

// A Place is a folder in which jobs may have left something.
type Place struct {
	Path string
	Kind PlaceKind
}

// A PlaceKind says why we look in a place, and so whether it is a failure if we cannot.
type PlaceKind int

// The kinds of place.
const (
	Given  PlaceKind = iota // on the command line; it must be there
	Used                    // by the config; if it is missing, that is for doctor to say
	Likely                  // anything may be wrong with it
)

// Places returns where to look. A launch keeps no list, and the config may have changed since. So they
// are also the folders that the trail's last launches name, and those in which the last sweep found something.
func Places(c *config.Config, last State) (places []Place) {
	used := configured(c)
	for _, dir := range used {
		places = append(places, Place{dir, Used})
	}
	mounts := Mounts()
	recorded := foldersInRecords(endOfFile(c.Audit.Path))
	likely := slices.Concat(last.Folders, recorded, []string{"/tmp", "/var/tmp"}, pamInstances())
	for _, dir := range slices.Concat(used, likely) {
		if resolved, err := filepath.EvalSymlinks(dir); err == nil {
			likely = append(likely, filepath.Join(mountAbove(mounts, resolved), private.TopStoreName))
		}
	}
	for _, m := range mounts {
		if slices.Contains(localKinds, m.Kind) {
			likely = append(likely, m.Point, filepath.Join(m.Point, private.TopStoreName))
		}
	}
	slices.Sort(likely)
	for _, dir := range slices.Compact(likely) {
		places = append(places, Place{dir, Likely})
	}
	return places
}

// configured returns the private folders and their backings.
func configured(c *config.Config) []string {
	settings := c.Exec.Private
	return slices.Concat(settings.Dirs, slices.Compact(slices.Sorted(maps.Values(settings.Backing))))
}

// localKinds are the file systems that we look at unasked, since none of them waits for a server.
var localKinds = []string{"btrfs", "ext2", "ext3", "ext4", "f2fs", "tmpfs", "xfs", "zfs"}

// Mounts returns this process's mounts.
func Mounts() (mounts []private.Mount) {
	mountinfo, _ := os.ReadFile("/proc/self/mountinfo") // without it no folder can be opened, and that is reported
	for line := range strings.Lines(string(mountinfo)) {
		if m, ok := private.ParseMount(line); ok {
			mounts = append(mounts, m)
		}
	}
	return mounts
}

// mountAbove returns the lowest mount point that is dir, or lies above it.
func mountAbove(mounts []private.Mount, dir string) string {
	for dir != filepath.Dir(dir) && !slices.ContainsFunc(mounts, func(m private.Mount) bool { return m.Point == dir }) {
		dir = filepath.Dir(dir)
	}
	return dir
}

// endOfFile returns about the last thousand launches of an audit file, or nothing.
func endOfFile(path string) []byte {
	const size = 2 << 20
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	end, _ := io.ReadAll(io.NewSectionReader(file, max(info.Size()-size, 0), size)) // a part will do
	return end
}

// foldersInRecords returns the private folders and backings that the records name.
func foldersInRecords(lines []byte) (dirs []string) {
	for line := range bytes.Lines(lines) {
		var r record.Record
		if bytes.Contains(line, []byte(`"private":`)) && json.Unmarshal(line, &r) == nil {
			dirs = slices.AppendSeq(append(dirs, r.Private...), maps.Values(r.PrivateBacking))
		}
	}
	slices.Sort(dirs)
	return slices.DeleteFunc(slices.Compact(dirs), func(dir string) bool { return !filepath.IsAbs(dir) })
}

// pamInstances returns the folders that pam_namespace mounts for users. A job's folder is made inside those.
func pamInstances() (dirs []string) {
	files, _ := filepath.Glob("/etc/security/namespace.d/*.conf") // the pattern is well formed
	for _, file := range append(files, "/etc/security/namespace.conf") {
		text, _ := os.ReadFile(file) // most nodes have no use for it
		for _, pattern := range instancePatterns(string(text)) {
			found, _ := filepath.Glob(pattern)
			dirs = append(dirs, found...)
		}
	}
	return dirs
}

// instancePatterns reads namespace.conf(5). It leaves out instances below $HOME, which are not root's alone.
func instancePatterns(conf string) (patterns []string) {
	for line := range strings.Lines(conf) {
		line, _, _ = strings.Cut(line, "#")
		fields := strings.Fields(strings.ReplaceAll(line, `"`, ""))
		if len(fields) >= 3 && filepath.IsAbs(fields[1]) {
			patterns = append(patterns, strings.ReplaceAll(fields[1], "$USER", "*")+"*")
		}
	}
	return patterns
}
