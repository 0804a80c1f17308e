package connector

import (
	"encoding/json"
	"errors"
	"reflect"
	"testing"
	"time"
)

var now = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func TestRetryAfter(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"120": 2 * time.Minute, "Thu, 01 Jan 2026 00:00:30 GMT": 30 * time.Second, "Thu, 01 Jan 2015 00:00:00 GMT": 0,
		"99999999999999999999": maxRetryAfter, "": 0, "-5": 0, "soon": 0,
	} {
		if got := retryAfter(header, now); got != want {
			t.Errorf("%q: got %v, want %v", header, got, want)
		}
	}
}

func TestPausesDoubleUpToAMinute(t *testing.T) {
	for failures, most := range map[int]time.Duration{1: firstPause, 3: time.Second, 9: time.Minute, 1000: time.Minute} {
		if got := pauseAfter(failures, errors.New("down")); got > most || got < most*3/4 {
			t.Errorf("after %d failures: %v", failures, got)
		}
	}
}

// A field that the example lacked would be refused in every template.
func TestTheExampleHasEveryField(t *testing.T) {
	var d Delivery
	if err := json.Unmarshal(exampleDelivery(), &d); err != nil {
		t.Fatal(err)
	}
	d.Reported.Credential = "never delivered"
	var walk func(reflect.Value)
	walk = func(v reflect.Value) {
		if v = reflect.Indirect(v); v.Kind() != reflect.Struct || v.Type() == reflect.TypeOf(now) {
			return
		}
		for field, value := range v.Fields() {
			if value.IsZero() {
				t.Errorf("exampleDelivery lacks %s", field.Name)
			}
			walk(value)
		}
	}
	walk(reflect.ValueOf(d))
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("4294967295")
	f.Add("Fri, 31 Dec 9999 23:59:59 GMT")
	f.Fuzz(func(t *testing.T, header string) {
		if wait := retryAfter(header, now); wait < 0 || wait > maxRetryAfter {
			t.Fatalf("%q gave %v", header, wait)
		}
	})
}
