package blame

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"imp/internal/envelope"
)

func TestClockAhead(t *testing.T) {
	const last, day = 1_800_000_000, 86400
	for name, c := range map[string]struct {
		leader, node int64
		doubt        string
	}{
		"it waited":                         {last + 60, last + 61, ""},
		"it waited, and its start was slow": {last + 60, last + 900, ""},
		"it lapsed on the way here":         {last - 1, last + 2, ""},
		"it was too old when it came":       {last + day, last + day, ""},
		"our clock is ahead":                {last - day + 5, last + day, "47h59m55s ahead"},
		"ours is ahead, and max-ttl short":  {last - 2, last + day, "ahead"},
		"it has not expired":                {last - 590, last + 5, "still valid"},
	} {
		err := Clocks{time.Unix(c.leader, 0), time.Unix(c.node, 0)}.CheckAhead(time.Unix(last, 0))
		if (err == nil) != (c.doubt == "") || err != nil && !strings.Contains(err.Error(), c.doubt) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestClockBehind(t *testing.T) {
	leader := time.Unix(1_800_000_000, 0)
	for offset, wrong := range map[time.Duration]bool{0: false, -slack: false, time.Hour: false, -time.Hour: true} {
		if err := (Clocks{leader, leader.Add(offset)}).CheckBehind(); (err != nil) != wrong {
			t.Errorf("%v: %v", offset, err)
		}
	}
}

func TestFirstTime(t *testing.T) {
	first, err := FirstTime([]byte("a warning\n{\"timestamp\":17.25,\"name\":\"init\"}\n{\"timestamp\":99}\n"))
	if err != nil || !first.Equal(time.UnixMilli(17250)) {
		t.Errorf("got %v, %v", first, err)
	}
	if _, err := FirstTime([]byte("{}\n")); err == nil {
		t.Error("an empty eventlog has a time")
	}
}

func TestRank(t *testing.T) {
	for output, want := range map[string]string{"12\n": "12", "a warning\n0\n": "0", "": "", "0-3\n": "", "-1\n": ""} {
		if rank, err := Rank([]byte(output)); rank != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v", output, rank, err)
		}
	}
}

func TestChoosesShell(t *testing.T) {
	for jobspec, want := range map[string]bool{
		`{"attributes": {"system": {"exec": {"job_shell": "/x"}}}}`: true,
		`{"attributes": {"system": {"exec": {"job_shell": "/y"}}}}`: false,
		`{"attributes": {"system": {"exec": {"JOB_SHELL": "/x"}}}}`: false,
		`{"attributes": {"system": {"exec": {"job_shell": null}}}}`: false,
		`{"attributes": {"system": []}}`:                            false,
		`not JSON`:                                                  false,
	} {
		if ChoosesShell(&envelope.Envelope{Base64: base64.StdEncoding.AppendEncode(nil, []byte(jobspec))}, "/x") != want {
			t.Errorf("%s: want %v", jobspec, want)
		}
	}
}
