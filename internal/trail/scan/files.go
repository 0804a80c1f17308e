package scan

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	// rotatedSuffix matches logrotate's ".1" and "-20261220", compressed or not.
	rotatedSuffix = regexp.MustCompile(`^([-._][0-9][-._0-9]*)(?:\.gz|\.xz|\.zst|\.bz2)?$`)
	// rotatedInfix matches where its `extension` puts those. It is stricter, so that node-2.jsonl is no part of node.jsonl.
	rotatedInfix = regexp.MustCompile(`^(.+?)(\.\d{1,3}|[-._](?:20\d\d[-._]?\d\d[-._\d]*|\d{10}))(\.[a-z]+)(?:\.gz|\.xz|\.zst|\.bz2)?$`)
)

// stampOf returns the number or date of a rotated file of the trail base, and otherwise "".
func stampOf(name, base string) string {
	if suffix, found := strings.CutPrefix(name, base); found {
		if match := rotatedSuffix.FindStringSubmatch(suffix); match != nil {
			return match[1]
		}
	} else if match := rotatedInfix.FindStringSubmatch(name); match != nil && match[1]+match[3] == base {
		return match[2]
	}
	return ""
}

type listed struct {
	name   string
	stamp  string // the suffix, without that of compression
	number int
	info   fs.FileInfo
}

// list names the files of the trail, newest first.
func list(in *folder, path string) ([]listed, error) {
	dir, base := filepath.Dir(path), filepath.Base(path)
	stem := strings.TrimSuffix(base, filepath.Ext(base))
	names, err := in.namesFrom(dir, stem)
	if err != nil {
		return nil, err
	}
	var live, numbered, dated []listed
	for _, name := range names {
		if !strings.HasPrefix(name, stem) {
			break
		}
		stamp := stampOf(name, base)
		if name != base && stamp == "" {
			continue
		}
		f := listed{name: filepath.Join(dir, name), stamp: stamp}
		if f.info, err = os.Stat(f.name); errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		if f.info.Mode().IsRegular() && f.info.Size() == 0 {
			continue // just made, and perhaps not yet given the mode that lets us open it
		}
		if name == base {
			live = append(live, f)
			continue
		}
		if f.number, err = strconv.Atoi(f.stamp[1:]); err == nil && f.stamp[0] == '.' && len(f.stamp) <= len(".99999") {
			numbered = append(numbered, f)
		} else {
			dated = append(dated, f)
		}
	}
	slices.SortStableFunc(numbered, func(a, b listed) int { return cmp.Compare(a.number, b.number) })
	slices.SortStableFunc(dated, func(a, b listed) int { return cmp.Compare(b.stamp, a.stamp) })
	newer, older := untangle(numbered), untangle(dated)
	if len(newer) > 0 && len(older) > 0 && byAge(older[0], newer[0]) < 0 {
		newer, older = older, newer
	}
	return slices.Concat(live, newer, older), nil
}

func byAge(a, b listed) int { return b.info.ModTime().Compare(a.info.ModTime()) }

// untangle deals with a plain and a compressed file of the same stamp. Either
// the one is being made from the other, or compression was switched on or off,
// logrotate has left the former series behind, and the numbers no longer give the order.
func untangle(sorted []listed) (files []listed) {
	tangled := false
	for i, f := range sorted {
		if i > 0 && sorted[i-1].stamp == f.stamp {
			if isBeingCompressed(sorted[i-1].name, f.name) {
				continue
			}
			tangled = true
		}
		files = append(files, f)
	}
	if tangled {
		slices.SortStableFunc(files, byAge)
	}
	return files
}

func isBeingCompressed(from, to string) bool {
	plain, _ := openSource(from) // a fault shows when the file is needed
	packed, _ := openSource(to)
	defer closeAll(plain, packed)
	return plain != nil && packed != nil &&
		(decompressorOf(packed.head) != nil || bytes.HasPrefix(plain.head, packed.head))
}

// A view is the part of a trail that a cursor has not passed, held open.
type view struct {
	previous, current *source // where the cursor points; nil if that file is gone
	later             []*source
}

func (v view) close() {
	closeAll(v.previous, v.current)
	closeAll(v.later...)
}

// openView tries until no rotation falls between its two listings of the folder.
func openView(in *folder, path string, at Cursor) (view, error) {
	for range 100 {
		before, err := list(in, path)
		if err != nil {
			return view{}, err
		}
		v, openErr := locate(before, at)
		after, err := list(in, path)
		steady := slices.EqualFunc(before, after, func(a, b listed) bool { return a.name == b.name && os.SameFile(a.info, b.info) })
		if err == nil && openErr == nil && steady {
			return v, nil
		}
		v.close()
		if err != nil || steady {
			return view{}, cmp.Or(err, openErr)
		}
		time.Sleep(5 * time.Millisecond)
	}
	return view{}, fmt.Errorf("the files of %s keep being renamed", path)
}

func locate(files []listed, at Cursor) (v view, err error) {
	var newer *source
	for _, f := range files {
		if v.current != nil && at.previous.offset == 0 {
			break
		}
		s, err := openSource(f.name)
		if err != nil {
			return v, err
		}
		// A copy that copytruncate has made, or is making, starts as its original does.
		if len(s.head) == 0 || (newer != nil && bytes.HasPrefix(newer.head, s.head)) {
			closeAll(s)
			continue
		}
		newer = s
		switch {
		case v.current == nil && at.current.isIn(s):
			v.current, s.offset, s.lines = s, at.current.offset, at.current.lines
		case at.previous.isIn(s):
			v.previous, s.offset, s.lines = s, at.previous.offset, at.previous.lines
			return v, nil
		case v.current != nil:
			closeAll(s)
			return v, nil
		default:
			v.later = slices.Insert(v.later, 0, s)
		}
	}
	return v, nil
}
