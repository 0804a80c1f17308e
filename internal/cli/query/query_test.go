package query

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/listing"
)

var noon = time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestParseJob(t *testing.T) {
	for _, text := range []string{"685047283712", "ƒJziHPm1", "fJziHPm1", "0x9f80000000", "0X9F80000000", "0000.009f.8000.0000", "job.0000.009f.8000.0000"} {
		if id, err := ParseJob(text); err != nil || id != 685047283712 {
			t.Errorf("%s: %d, %v", text, id, err)
		}
	}
	for _, text := range []string{"", "f", "ƒ0", "-1", "1.5", "18446744073709551616", "fzzzzzzzzzzz", "0000.009f.8000", "a7827f9d", "bison-robot-academy--academy-academy-academy"} {
		if id, err := ParseJob(text); err == nil {
			t.Errorf("%q: %d", text, id)
		}
	}
	t.Setenv("LC_ALL", "C.UTF-8")
	r := rand.New(rand.NewPCG(9, 9))
	for shift := range 65 {
		id := r.Uint64() >> shift
		if got, err := ParseJob(listing.F58(id)); err != nil || got != id {
			t.Errorf("%d comes back as %d, %v", id, got, err)
		}
	}
}

func TestHostlist(t *testing.T) {
	hosts := strings.Fields("n1 n2 n9 n10 n02 n010 n2.site.org N3 n2-ib n xn2 r1n2 login1")
	for text, want := range map[string]string{
		"n[2-9]":                  "n2 n9 n2.site.org N3",
		"n1":                      "n1",
		"login1, n[1,10]":         "n1 n10 login1",
		"n[01-10]":                "n10 n02",
		"n[001-100]":              "n010",
		"n[2]-ib":                 "n2-ib",
		"n[1-2].site.org":         "n1 n2 n2.site.org",
		"n2.other.org":            "n2",
		"n[1-5]0":                 "n10",
		"r[1-2]n[1-2]":            "r1n2",
		"n[9-999999999999999999]": "n9 n10",
	} {
		list, err := ParseHostlist(text)
		check(t, err)
		got := slices.DeleteFunc(slices.Clone(hosts), func(host string) bool { return !list.Has([]byte(host)) })
		if strings.Join(got, " ") != want {
			t.Errorf("%s has %q, want %q", text, got, want)
		}
	}
	for _, text := range []string{"", ",", "n1,", "n[", "n[]", "n[1", "n1]", "n[9-2]", "n[1-]", "n[a]", "n[[1]]", "n*", "n1 n2", "n[1,,2]", "n[1-9999999999999999999]"} {
		if _, err := ParseHostlist(text); err == nil {
			t.Errorf("%q is taken", text)
		}
	}
}
