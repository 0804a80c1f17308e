package scan

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"imp/internal/hint"
)

var (
	olddir     = regexp.MustCompile(`(?m)^\s*olddir[\s=]+["']?([^"'\n]*[^"'\s])`)
	oddlyNamed = regexp.MustCompile(`^[-._][0-9]`)

	errOddlyNamed = errors.New("not read, because the end of its name is unknown")
	errElsewhere  = errors.New("rotated files in another folder are not read")
)

// Strays names what seems to be rotated files of these trails, but is not read with
// them, nor with the others: files in logrotate's olddir, and those with an unknown
// ending. It is advice, so what it may not look at is passed over.
func Strays(trails, others []string) (strays []*Damage) {
	known, bases := map[string]bool{}, map[string][]string{}
	for i, path := range slices.Concat(trails, others) {
		path, _ = filepath.Abs(path)
		if known[path] = true; i < len(trails) {
			bases[filepath.Dir(path)] = append(bases[filepath.Dir(path)], filepath.Base(path))
		}
	}
	for _, dir := range slices.Sorted(maps.Keys(bases)) {
		folders := olddirs(dir)
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			name, path := entry.Name(), filepath.Join(dir, entry.Name())
			if entry.IsDir() {
				folders = append(folders, path)
			} else if !known[path] && slices.ContainsFunc(bases[dir], func(base string) bool {
				rest, found := strings.CutPrefix(name, base)
				return found && oddlyNamed.MatchString(rest) && stampOf(name, base) == ""
			}) {
				strays = append(strays, &Damage{File: path, Cause: errOddlyNamed})
			}
		}
		slices.Sort(folders)
		for _, other := range slices.Compact(folders) {
			in := new(folder)
			for _, base := range bases[dir] {
				there := filepath.Join(other, base)
				files, _ := list(in, there)
				// A folder with a live file has a trail of its own.
				if len(files) > 0 && other != dir && !known[there] && !slices.ContainsFunc(files, func(f listed) bool { return f.name == there || known[f.name] }) {
					strays = append(strays, &Damage{File: files[0].name, Cause: hint.Add(errElsewhere, "add --file %s", there)})
				}
			}
		}
	}
	return strays
}

// olddirs returns where logrotate's settings may send the files of dir.
func olddirs(dir string) (folders []string) {
	names, _ := filepath.Glob("/etc/logrotate.d/*")
	general, _ := os.ReadFile("/etc/logrotate.conf")
	for _, name := range append(names, "/etc/logrotate.conf") {
		if text, _ := os.ReadFile(name); strings.Contains(string(text), dir+"/") {
			for _, found := range olddir.FindAllStringSubmatch(string(general)+"\n"+string(text), -1) {
				if !filepath.IsAbs(found[1]) {
					found[1] = filepath.Join(dir, found[1])
				}
				folders = append(folders, filepath.Clean(found[1]))
			}
		}
	}
	return folders
}
