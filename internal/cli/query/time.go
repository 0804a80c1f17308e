package query

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"imp/internal/hint"
)

var (
	age    = regexp.MustCompile(`^(?:(\d{1,4})w)?(?:(\d{1,5})d)?([\d.].*)?$`)
	moment = regexp.MustCompile(`^(today|yesterday|\d{4}-\d\d-\d\d)?(?:(?:^|t| +)(\d?\d:\d\d)(:\d\d(?:[.,]\d+)?)?)? *(z|utc|[-+]\d\d(?::?\d\d)?)?$`)

	errRange = hint.New("this reads as a range", "give since and until a time each, or write a zone as -0500")
	errTime  = errors.New("not a time such as 2026-12-01T08:30, 14:00+0100, yesterday or now, nor an age such as 90m, 7d or 1w")
)

// ParseTime reads "now", an age such as 90m or 1w, or a day, a time of day or
// both, with an optional zone. Without a zone it is in that of now. Where the
// clock shows that time twice, first and last differ.
func ParseTime(text string, now time.Time) (first, last time.Time, err error) {
	text = strings.TrimSpace(text)
	if ago, ok := parseAge(text); ok { // in lower case alone: 3M is not meant as minutes
		return now.Add(-ago), now.Add(-ago), nil
	}
	if text = strings.ToLower(text); text == "now" {
		return now, now, nil
	}
	parts := moment.FindStringSubmatch(text)
	if parts == nil || parts[1]+parts[2] == "" {
		return first, last, errTime
	}
	day, clock, zone := parts[1], parts[2], parts[4]
	if end, west := strings.CutPrefix(zone, "-"); west && strings.Contains(end, ":") && (!strings.Contains(day, "-") || end > "12:00") {
		return first, last, errRange
	}
	place, err := parseZone(zone, now.Location())
	if err != nil {
		return first, last, errTime
	}
	switch now = now.In(place); day {
	case "", "today":
		day = now.Format(time.DateOnly)
	case "yesterday":
		day = time.Date(now.Year(), now.Month(), now.Day()-1, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
	}
	if clock == "" {
		clock = "00:00"
	}
	if clock += parts[3]; parts[3] == "" {
		clock += ":00"
	}
	wall, err := time.Parse(time.DateTime, day+" "+clock)
	if err != nil || wall.Year() <= 1 {
		return first, last, errTime
	}
	first, last = whenShown(wall, place)
	return first, last, nil
}

// whenShown returns when the clocks of a place reach what wall shows in UTC: for the first time, and for the last.
func whenShown(wall time.Time, place *time.Location) (first, last time.Time) {
	_, before := wall.Add(-24 * time.Hour).In(place).Zone()
	_, after := wall.Add(24 * time.Hour).In(place).Zone()
	first, last = wall.Add(-time.Duration(before)*time.Second).In(place), wall.Add(-time.Duration(after)*time.Second).In(place)
	_, atFirst := first.Zone()
	_, atLast := last.Zone()
	switch changed, _ := last.ZoneBounds(); {
	case atFirst != before && atLast != after: // the clocks jumped over it
		changed, _ = first.ZoneBounds()
		return changed, changed
	case atFirst != before:
		return last, last
	case atLast != after || last.Equal(changed): // clocks that are set back to it do not reach it from below
		return first, first
	}
	return first, last
}

func parseAge(text string) (ago time.Duration, ok bool) {
	parts := age.FindStringSubmatch(strings.TrimPrefix(text, "+"))
	if parts == nil || parts[0] == "" {
		return 0, false
	}
	if parts[3] != "" {
		var err error
		if ago, err = time.ParseDuration(parts[3]); err != nil {
			return 0, false
		}
	}
	weeks, _ := strconv.Atoi(parts[1]) // 0 if it is left out
	days, _ := strconv.Atoi(parts[2])
	days += 7 * weeks
	ago += time.Duration(days) * 24 * time.Hour
	return ago, days < 100_000 && ago >= 0
}

func parseZone(text string, local *time.Location) (*time.Location, error) {
	switch text {
	case "":
		return local, nil
	case "z", "utc":
		return time.UTC, nil
	}
	t, err := time.Parse("-0700", (strings.Replace(text, ":", "", 1) + "00")[:5])
	_, offset := t.Zone()
	return time.FixedZone("", offset), err
}
