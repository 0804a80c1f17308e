package scan

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

func sample(n int) string {
	return fmt.Sprintf(`{"v":1,"event":"start","id":"%d","future":{"v":7},"host":"%s"}`+"\n", n, strings.Repeat("h", n%7*100))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func appendTo(t testing.TB, name, text string) {
	t.Helper()
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	check(t, err)
	defer f.Close()
	_, err = f.WriteString(text)
	check(t, err)
}

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	io.WriteString(w, text)
	w.Close()
	return b.String()
}

// drain returns the ids up to the end of the trail, with "!LINE" for damage.
func drain(t testing.TB, r *Reader) string {
	t.Helper()
	var got []string
	for {
		e, err := r.Next()
		if d, ok := errors.AsType[*Damage](err); ok {
			got = append(got, fmt.Sprint("!", d.Line))
			continue
		}
		if err == io.EOF {
			return strings.Join(got, " ")
		}
		check(t, err)
		got = append(got, e.ID)
	}
}

func expect(t *testing.T, r *Reader, want string) {
	t.Helper()
	if got := drain(t, r); got != want {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func newTrail(t testing.TB) (string, *Reader) {
	path := filepath.Join(t.TempDir(), "audit.jsonl")
	r := NewReader(path, Cursor{})
	t.Cleanup(r.Close)
	return path, r
}

func TestFiles(t *testing.T) {
	long := strings.Repeat("x", 3*MaxLine)
	for name, c := range map[string]struct {
		files map[string]string
		want  string
	}{
		"none":                {nil, ""},
		"numbered":            {map[string]string{".10.gz": zipped(sample(1)), ".2.gz": zipped(sample(2)), ".1": sample(3), "": sample(4)}, "1 2 3 4"},
		"dated":               {map[string]string{"-20261130.gz": zipped(sample(1)), "-20261201": sample(2), "": sample(3)}, "1 2 3"},
		"dated with a dot":    {map[string]string{".20261130": sample(1), ".20261201": sample(2)}, "1 2"},
		"strangers":           {map[string]string{".bak": sample(1), "2": sample(2), "": sample(3)}, "3"},
		"being compressed":    {map[string]string{".1": sample(1), ".1.gz": zipped(sample(1))[:20], "": sample(2)}, "1 2"},
		"being copied":        {map[string]string{".1": sample(1)[:40], "": sample(1) + sample(2)}, "1 2"},
		"blank lines":         {map[string]string{"": "\n\n" + sample(1) + " \r\n" + sample(2)}, "1 2"},
		"torn":                {map[string]string{"": sample(1) + sample(2)[:30] + "\n" + sample(3)}, "1 !2 3"},
		"written again":       {map[string]string{"": sample(1)[:30] + sample(2) + sample(2)}, "!1 2"},
		"torn before rotated": {map[string]string{".1": sample(1) + sample(2)[:30], "": sample(3)}, "1 !2 3"},
		"over-long":           {map[string]string{".1.gz": zipped(sample(1) + long), "": long + "\n" + sample(2)}, "1 !2 !1 2"},
		"not records":         {map[string]string{"": "null\n{}\n[1]\n" + `{"v":2,"event":"end","id":"9"}` + "\n" + sample(1)}, "!1 !2 !3 !4 1"},
		"cut gzip":            {map[string]string{".1.gz": zipped(sample(1)) + "\x1f\x8b\x08", "": sample(2)}, "1 !2 2"},
		"xz":                  {map[string]string{".2": sample(1), ".1.xz": "\xfd7zXZ", "": sample(2)}, "1 !1 2"},
	} {
		t.Run(name, func(t *testing.T) {
			path, r := newTrail(t)
			for suffix, text := range c.files {
				appendTo(t, path+suffix, text)
			}
			expect(t, r, c.want)
			r.Close()
			expect(t, r, "")
		})
	}
}

func TestCompressionSwitchedOn(t *testing.T) {
	path, r := newTrail(t)
	for n, suffix := range []string{".3", ".2", ".3.gz", ".2.gz", ".1.gz"} {
		text := sample(n)
		if strings.HasSuffix(suffix, ".gz") {
			text = zipped(text)
		}
		appendTo(t, path+suffix, text)
		check(t, os.Chtimes(path+suffix, time.Time{}, time.Unix(int64(n+1), 0)))
	}
	expect(t, r, "0 1 2 3 4")
}

func TestUnfinishedLineWaits(t *testing.T) {
	path, r := newTrail(t)
	appendTo(t, path, sample(1)+sample(2)[:20])
	expect(t, r, "1")
	appendTo(t, path, sample(2)[20:])
	e, err := r.Next()
	check(t, err)
	if string(e.Raw)+"\n" != sample(2) {
		t.Fatalf("read %s", e.Raw)
	}
}

func TestLateAppendToRenamedFile(t *testing.T) {
	for _, restart := range []bool{false, true} {
		path, r := newTrail(t)
		appendTo(t, path, sample(1))
		check(t, os.Rename(path, path+".1"))
		appendTo(t, path, sample(2))
		expect(t, r, "1 2")
		if restart {
			r.Close()
		}
		appendTo(t, path+".1", sample(3))
		appendTo(t, path, sample(4))
		expect(t, r, "3 4")
	}
}

func TestGapIsReportedOnce(t *testing.T) {
	for _, restart := range []bool{false, true} {
		path, r := newTrail(t)
		appendTo(t, path, sample(1))
		expect(t, r, "1")
		if restart {
			r.Close()
		}
		check(t, os.Remove(path))
		expect(t, r, "")
		appendTo(t, path, sample(2))
		if _, err := r.Next(); !errors.Is(err, ErrGap) {
			t.Fatalf("got %v, want a gap", err)
		}
		expect(t, r, "2")
	}
}

// A power cut takes the file's unsynced end, but not a cursor that was synced.
func TestCursorBeyondTheEnd(t *testing.T) {
	path, r := newTrail(t)
	kept := sample(5) + sample(6)
	appendTo(t, path+".1", sample(4))
	appendTo(t, path, kept+sample(13))
	expect(t, r, "4 5 6 13")
	r.Close()
	check(t, os.Truncate(path, int64(len(kept))))
	appendTo(t, path, sample(7))
	expect(t, r, "!0 5 6 7")
	r.Close()
	expect(t, r, "")
}

func TestUnreadableTrailIsAnError(t *testing.T) {
	dir := t.TempDir()
	for _, path := range []string{dir, filepath.Join(dir, "absent", "audit.jsonl")} {
		if _, err := NewReader(path, Cursor{}).Next(); err == nil || err == io.EOF {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

func TestReadErrorInACompressedFileLosesNothing(t *testing.T) {
	path, r := newTrail(t)
	appendTo(t, path+".2", sample(1))
	appendTo(t, path+".1.gz", zipped(sample(2)))
	appendTo(t, path, sample(3))
	_, err := r.Next()
	check(t, err)
	packed := r.view.later[0]
	sound := packed.file
	packed.file, err = os.OpenFile(sound.Name(), os.O_WRONLY, 0) // every read fails
	check(t, err)
	_, err = r.Next()
	if _, damaged := errors.AsType[*Damage](err); err == nil || damaged {
		t.Fatalf("got %v, want an error to wait out", err)
	}
	packed.file.Close()
	packed.file = sound
	expect(t, r, "2 3")
}

func TestLogrotate(t *testing.T) {
	logrotate, err := exec.LookPath("logrotate")
	if err != nil {
		t.Skip(err)
	}
	for seed, mode := range []string{"create", "nocreate\ncompress", "compress\ndelaycompress", "copytruncate", "copytruncate\ncompress"} {
		t.Run(mode, func(t *testing.T) {
			path, r := newTrail(t)
			conf := filepath.Join(t.TempDir(), "conf")
			appendTo(t, conf, fmt.Sprintf("%q {\nrotate 99\nmissingok\n%s\n}\n", path, mode))
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			var want, got []string
			for range 150 {
				switch n := random.IntN(10); {
				case n < 4:
					for range random.IntN(6) {
						appendTo(t, path, sample(len(want)))
						want = append(want, strconv.Itoa(len(want)))
					}
				case n < 5:
					if out, err := exec.Command(logrotate, "-f", "-s", conf+".state", conf).CombinedOutput(); err != nil {
						t.Fatalf("%v: %s", err, out)
					}
				case n < 6:
					r.Close()
					cursor, err := ParseCursor(r.Cursor().String())
					check(t, err)
					*r = *NewReader(path, cursor)
				default:
					for range random.IntN(8) {
						if e, err := r.Next(); err != io.EOF {
							check(t, err)
							got = append(got, e.ID)
						}
					}
				}
			}
			if got = append(got, strings.Fields(drain(t, r))...); !slices.Equal(got, want) {
				t.Fatalf("read %v of %d", got, len(want))
			}
		})
	}
}

func FuzzParseCursor(f *testing.F) {
	p := positionAt([]byte("head"), 4, 1)
	f.Add(Cursor{p, p}.String())
	f.Add("1_00.-1.0")
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := ParseCursor(text); err == nil && (c.String() != text || c.current.offset < 0) {
			t.Fatalf("%q parsed as %q", text, c)
		}
	})
}

func FuzzDamageCostsOnlyItself(f *testing.F) {
	f.Add(sample(2)[:25])
	f.Add("\x00{\"v\":{\"v\":\n")
	f.Fuzz(func(t *testing.T, junk string) {
		path, r := newTrail(t)
		appendTo(t, path, sample(1)+junk+"\n"+sample(3))
		if got := drain(t, r); !strings.HasPrefix(got, "1 ") || !strings.HasSuffix(got, " 3") {
			t.Fatalf("read %q", got)
		}
	})
}
