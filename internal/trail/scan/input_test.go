package scan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"imp/internal/hint"
)

// readAll returns the ids, and the causes of damage in brackets.
func readAll(t *testing.T, paths ...string) string {
	t.Helper()
	inputs, err := Inputs(paths)
	check(t, err)
	var got []string
	for _, in := range inputs {
		defer in.Close()
		for o, err := in.Next(); err != io.EOF; o, err = in.Next() {
			if d, damaged := errors.AsType[*Damage](err); damaged {
				cause, _ := hint.Split(d.Cause)
				got = append(got, "["+cause+"]")
				continue
			}
			check(t, err)
			got = append(got, o.ID)
		}
	}
	return strings.Join(got, " ")
}

func piped(t *testing.T, text string) string {
	out, in, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { out.Close() })
	go func() { in.WriteString(text); in.Close() }()
	return fmt.Sprint("/dev/fd/", out.Fd())
}

func TestPrintedForms(t *testing.T) {
	one, two := strings.TrimSpace(sample(1)), strings.TrimSpace(sample(2))
	launch := `{"id":"x","runs":2,"records":[` + one + "," + two + "]}\n"
	page := func(more bool, records string) string {
		return fmt.Sprintf(`{"records":[%s],"cursor":"c","more":%v}`+"\n", records, more)
	}
	var indented bytes.Buffer
	check(t, json.Indent(&indented, []byte(launch), "", "  "))
	for name, c := range map[string]struct{ text, want string }{
		"launches":           {launch + sample(3), "1 2 3"},
		"labels":             {"n1.site: " + launch + "12: " + sample(3) + "n[1-2]: 0: " + sample(4) + "n3:\n", "1 2 3 4"},
		"in colour":          {"\x1b[94mn1: \x1b[0m" + launch + "\x1b[35m\x1b[Kf\x1b[m\x1b[K:" + sample(3) + "\x1b[94m---------------\nn1\n---------------\x1b[0m\n\x1b[0m\n", "1 2 3"},
		"from syslog":        {"Dec  1 13:00:00 n1 imp-audit: " + sample(1) + "2026-12-01T13:00:00.1+01:00 n1 imp[7]: " + launch + `<134>1 2026-12-01T13:00:00Z n1 imp - - [a b="c"] ` + "\ufeff" + sample(3), "1 1 2 3"},
		"after a hole":       {"\x00\x00 " + sample(1) + "# " + sample(2), "[torn or malformed record] [torn or malformed record]"},
		"CR alone":           {strings.Repeat(one+"\r", maxPrinted/len(one)) + two + "\r", strings.Repeat("1 ", maxPrinted/len(one)) + "2"},
		"Latin-1":            {strings.Replace(sample(1), "{", "{\"reason\":\"caf\xe9\",", 1), "[bytes that are not UTF-8 are shown as U+FFFD] 1"},
		"a store":            {"SQLite format 3\x00", "[this is a SQLite file]"},
		"from grep":          {"t/n1.jsonl:" + sample(1) + "n2: /var/log/audit.jsonl.1:7:" + sample(2), "1 2"},
		"indented, labelled": {"n1: {\n", "[objects behind labels must be on one line each]"},
		"gathered":           {"---------------\nn[1-2] (2)\n---------------\n" + launch, "1 2"},
		"a node's error":     {"n1: imp-client: no\n" + sample(1), "[not a record: n1: imp-client: no] 1"},
		"pages":              {page(true, one) + page(false, two) + page(false, ""), "1 2"},
		"a page too few":     {"a: " + page(true, one) + "b: " + page(false, two), "1 2 [the gateway has more pages]"},
		"a full page":        {page(false, one+strings.Repeat(" ", 3<<20)), "1"},
		"a damaged page":     {`{"records":[7,` + one + `],"damage":["f:1: torn"]}`, "[the gateway reports f:1: torn] [torn or malformed record] 1"},
		"a refusal":          {`{"error":"no role"}`, `[the gateway answered "no role"]`},
		"a saved answer":     {"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n" + page(false, one), "1"},
		"indented":           {indented.String() + indented.String(), "1 2 1 2"},
		"an array":           {"[\n" + strings.TrimSpace(indented.String()) + ",\n" + indented.String() + "]\n", "1 2 1 2"},
		"an array on a line": {"[" + one + "]\n", "[this is an array on one line]"},
		"retyped":            {`{"v":1,"owner":"7"}` + "\n" + `{"time":"noon"}` + "\n", `[torn or malformed record: owner has the wrong type] [torn or malformed record: "noon" is not an RFC 3339 time]`},
		"indented, cut":      {indented.String()[:30], "[the last object is unfinished]"},
		"torn at a brace":    {"{\n" + sample(1) + sample(2), "1 [the line before is torn] 2"},
		"from Windows":       {"\ufeff" + one + "\r\n" + two, "1 2"},
		"UTF-16":             {"\xff\xfe{\x00\"\x00", "[the text is in UTF-16]"},
		"a table":            {"0: TIME   ID   OWNER  USER\n", "[this is a table]"},
		"compressed":         {zipped(launch), "1 2"},
		"over-long":          {strings.Repeat("x", 2*maxPrinted) + "\n" + sample(1), "[line is longer than the limit of 4 MiB] 1"},
	} {
		path := filepath.Join(t.TempDir(), "saved")
		appendTo(t, path, c.text)
		for _, path := range []string{path, piped(t, c.text)} {
			if got := readAll(t, path); got != c.want {
				t.Errorf("%s, from %s: %q, want %q", name, path, got, c.want)
			}
		}
	}
}

func TestFolders(t *testing.T) {
	dir := t.TempDir()
	for n, name := range []string{"audit.jsonl.n1", "n1.jsonl.2.gz", "n1.jsonl.1", "n1.jsonl", "n2/audit.jsonl.1", "n2/audit.jsonl", "n3/audit.jsonl.1", "node-1", "node-2", ".hidden"} {
		text := sample(n)
		if strings.HasSuffix(name, ".gz") {
			text = zipped(text)
		}
		check(t, os.MkdirAll(filepath.Join(dir, filepath.Dir(name)), 0o700))
		appendTo(t, filepath.Join(dir, name), text)
	}
	check(t, os.Symlink("..", dir+"/n2/loop"))
	if got := readAll(t, dir, dir+"/node-1"); got != "0 1 2 3 4 5 6 7 8" {
		t.Error(got)
	}
	if _, err := Inputs([]string{t.TempDir()}); err == nil {
		t.Error("an empty folder is taken")
	}
}

func TestEveryCompression(t *testing.T) {
	path := filepath.Join(t.TempDir(), "audit.jsonl")
	for i, tool := range []string{"gzip gz", "zstd zst", "xz xz", "bzip2 bz2"} {
		program, ending, _ := strings.Cut(tool, " ")
		pack := exec.Command(program, "-c")
		pack.Stdin = strings.NewReader(sample(i))
		packed, err := pack.Output()
		check(t, err)
		appendTo(t, fmt.Sprint(path, ".", 4-i, ".", ending), string(packed))
		if got := readAll(t, piped(t, string(packed)+string(packed))); got != fmt.Sprint(i, " ", i) {
			t.Errorf("two streams of %s through a pipe: %s", program, got)
		}
		cut := filepath.Join(t.TempDir(), "cut")
		appendTo(t, cut, string(packed[:len(packed)/2]))
		if got := readAll(t, cut); !strings.Contains(got, "[the rest of the file is unreadable") {
			t.Errorf("half a file of %s: %s", program, got)
		}
	}
	if got := readAll(t, path); got != "0 1 2 3" {
		t.Error(got)
	}
}

func TestRotatedFilesAreReadOrNamed(t *testing.T) {
	dir := t.TempDir()
	for n, name := range []string{"a-20261201.jsonl", "a.2.jsonl.gz", "a.1.jsonl", "a.jsonl", "a-2.jsonl", "a.jsonl.3.lz4", "old/a.jsonl.4", "n2/a.jsonl.1", "n2/a.jsonl"} {
		check(t, os.MkdirAll(filepath.Join(dir, filepath.Dir(name)), 0o700))
		appendTo(t, filepath.Join(dir, name), sample(n))
		check(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Unix(int64(n+1), 0)))
	}
	if got := readAll(t, dir+"/a.jsonl"); got != "0 1 2 3" {
		t.Error(got)
	}
	if got := readAll(t, dir); got != "4 0 1 2 3 5 7 8 6" {
		t.Error(got)
	}
	trail := []string{dir + "/a.jsonl"}
	if strays := Strays(trail, nil); len(strays) != 2 || strays[0].File != dir+"/a.jsonl.3.lz4" || strays[1].File != dir+"/old/a.jsonl.4" {
		t.Error(strays)
	}
	if strays := Strays(trail, []string{dir + "/a.jsonl.3.lz4", dir + "/old/a.jsonl"}); strays != nil {
		t.Error(strays)
	}
}

func TestRotationAfterAFolderWasListed(t *testing.T) {
	path, r := newTrail(t)
	appendTo(t, path, sample(1))
	check(t, os.Chtimes(filepath.Dir(path), time.Time{}, time.Unix(1, 0)))
	r.folder = new(folder)
	expect(t, r, "1")
	r.Close()
	appendTo(t, path, sample(2))
	check(t, os.Rename(path, path+".1"))
	appendTo(t, path, sample(3))
	expect(t, r, "2 3")
}
