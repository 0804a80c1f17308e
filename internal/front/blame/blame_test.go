package blame

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"imp/internal/envelope"
)

func TestLapse(t *testing.T) {
	const last, day = 1_800_000_000, 86400
	for name, c := range map[string]struct {
		submitted, latest, began int64
		byWaiting                bool
		doubt                    string
	}{
		"it waited":                         {last - day, last + 60, last + 61, true, ""},
		"it waited, and its start was slow": {last - day, last + 60, last + 900, true, ""},
		"it lapsed on the way here":         {last - day, last - 1, last + 2, true, ""},
		"our clock is ahead":                {last - day, last - day + 5, last + day, true, "47h59m55s ahead"},
		"ours is ahead, and max-ttl short":  {last - 2, last - 2, last + day, true, "ahead"},
		"it came too old":                   {last + day, last + day, last + day, true, "did not wait"},
		"its signer let it expire":          {last + day, last + day, last + day, false, ""},
		"it has not expired":                {last - 600, last - 590, last + 5, false, "still valid"},
	} {
		eventlog := fmt.Sprintf("a warning\n{\"timestamp\":%d.25,\"name\":\"submit\"}\n{\"timestamp\":%d.25,\"name\":\"alloc\"}\n", c.submitted, c.latest)
		err := Lapse{time.Unix(last, 0), time.Unix(c.began, 0), c.byWaiting}.Check([]byte(eventlog))
		if (err == nil) != (c.doubt == "") || err != nil && !strings.Contains(err.Error(), c.doubt) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if (Lapse{}).Check([]byte("{}\n")) == nil {
		t.Error("an empty eventlog bore it out")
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
