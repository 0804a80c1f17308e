package input

import (
	"strconv"

	"imp/internal/kvenc"
	"imp/internal/node/device"
	"imp/internal/privsep"
)

// Request encodes the message that asks the monitor for a launch. It points into j.
func Request(j []byte, devices *device.Policy) *kvenc.Object {
	o := privsep.Message{Kind: privsep.Request}.Object()
	if devices != nil {
		o.PutString("devices", devices.Name)
		for i, rule := range devices.Rules {
			key := "device." + strconv.Itoa(i)
			o.PutBool(key+".block", rule.Block)
			o.PutInt(key+".major", int64(rule.Major))
			o.PutInt(key+".minor", int64(rule.Minor))
			o.PutInt(key+".access", int64(rule.Access))
		}
	}
	o.PutText("J", j)
	return o
}
