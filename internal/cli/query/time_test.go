package query

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestParseTime(t *testing.T) {
	now := noon.In(time.FixedZone("", 3600))
	for text, ago := range map[string]time.Duration{
		"now":                       0,
		"1h30m":                     90 * time.Minute,
		"1w":                        7 * 24 * time.Hour,
		"1w2d12h":                   228 * time.Hour,
		"1.5h":                      90 * time.Minute,
		"today":                     13 * time.Hour,
		"Yesterday":                 37 * time.Hour,
		"yesterday 14:00":           23 * time.Hour,
		"9:30":                      210 * time.Minute,
		"14:00":                     -time.Hour,
		"12:59:30":                  30 * time.Second,
		"14:00+0300":                time.Hour,
		"00:30+1300":                30 * time.Minute, // where it is tomorrow already
		"06:00-0500":                time.Hour,
		"11:00 UTC":                 time.Hour,
		"2026-12-01T12:00+0100":     time.Hour,
		"2026-12-01 12:00:00 +0100": time.Hour,
		"2026-12-01T12:00:00+01":    time.Hour,
		"2026-12-01T07:30:00-0330":  time.Hour,
		"7d":                        7 * 24 * time.Hour,
		"2026-12-01":                13 * time.Hour,
		"2026-12-01 12:30":          30 * time.Minute,
		"2026-12-01T12:59:59":       time.Second,
		"2026-12-01T11:00Z":         time.Hour,
		"2026-12-01T11:59:59.5Z":    time.Second / 2,
		"2026-12-01T06:00:00-05:00": time.Hour,
	} {
		if got, _, err := ParseTime(text, now); err != nil || now.Sub(got) != ago {
			t.Errorf("%s: %v, %v; want %v ago", text, got, err, ago)
		}
	}
	for _, text := range []string{"", "-1h", "-1d", "1.5d", "999999d", "12", "tomorrow", "24:00", "14:60", "14:00+2500", "+0100", "w", "9999w99999d", "01/12/2026", "2026-12-0114:00", "2026-13-01", "0001-01-01T00:00:00Z",
		"3M", "14:00-15:00", "yesterday 09:00-10:00", "2026-12-01 14:00-15:00"} {
		if got, _, err := ParseTime(text, now); err == nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	f.Add("7d")
	f.Add("2026-12-01 08:30:00+01:00")
	f.Fuzz(func(t *testing.T, text string) {
		got, _, err := ParseTime(text, noon)
		if isAge := !strings.ContainsAny(text, "-:"); err == nil && (got.IsZero() || isAge && got.After(noon)) {
			t.Errorf("%q gives %v", text, got)
		}
	})
}

func TestYesterdayIsADayOfTheCalendar(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	check(t, err)
	now := time.Date(2026, 3, 30, 0, 30, 0, 0, berlin) // after a day of 23 hours
	if got, _, err := ParseTime("yesterday", now); err != nil || got.Format(time.RFC3339) != "2026-03-29T00:00:00+01:00" {
		t.Error(got, err)
	}
}

func TestTimesAroundAChangeOfTheClocks(t *testing.T) {
	for _, c := range []struct{ zone, text, first, last string }{
		{"Europe/London", "2026-10-25 01:00", "00:00", "00:00"},
		{"Europe/London", "2026-10-25 01:30", "00:30", "01:30"},
		{"Europe/London", "2026-10-25 02:00", "02:00", "02:00"},
		{"Europe/London", "2026-10-25 00:59", "23:59", "23:59"},
		{"Europe/London", "2026-03-29 01:30", "01:00", "01:00"}, // which no clock showed
		{"Europe/London", "2026-03-29 02:30", "01:30", "01:30"},
		{"America/Chicago", "2026-11-01 01:30", "06:30", "07:30"},
		{"America/Chicago", "2026-03-08 02:30", "08:00", "08:00"},
		{"America/Santiago", "2026-09-06", "04:00", "04:00"},
		{"Australia/Lord_Howe", "2026-04-05 01:45", "14:45", "15:15"},
	} {
		zone, err := time.LoadLocation(c.zone)
		check(t, err)
		first, last, err := ParseTime(c.text, noon.In(zone))
		if err != nil || first.UTC().Format("15:04") != c.first || last.UTC().Format("15:04") != c.last {
			t.Errorf("%+v: %v, %v, %v", c, first.UTC(), last.UTC(), err)
		}
	}
}
