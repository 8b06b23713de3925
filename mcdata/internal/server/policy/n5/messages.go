package n5

import (
	"fmt"

	"example.com/flutecast/mcdata/internal/server/policy"
)

// The parts of TS 29.514 5.6 that an upload needs.
type (
	appSessionContext struct {
		Request requestData `json:"ascReqData"`
	}
	requestData struct {
		Application  string                    `json:"afAppId"`
		DNN          string                    `json:"dnn,omitempty"`
		Subscription subscription              `json:"evSubsc"`
		Components   map[string]mediaComponent `json:"medComponents"`
		NotifyURI    string                    `json:"notifUri"`
		Priority     string                    `json:"resPrio"`
		Features     string                    `json:"suppFeat"`
		IPv4         string                    `json:"ueIpv4,omitempty"`
		IPv6         string                    `json:"ueIpv6,omitempty"`
	}
	subscription struct {
		Events    []event `json:"events"`
		NotifyURI string  `json:"notifUri"`
	}
	event struct {
		Event string `json:"event"`
	}
	mediaComponent struct {
		Number   int                          `json:"medCompN"`
		Type     string                       `json:"medType"`
		Uplink   string                       `json:"marBwUl"`
		Downlink string                       `json:"marBwDl"`
		Status   string                       `json:"fStatus"`
		Priority string                       `json:"resPrio"`
		Flows    map[string]mediaSubComponent `json:"medSubComps"`
	}
	mediaSubComponent struct {
		Number  int      `json:"fNum"`
		Filters []string `json:"fDescs"`
	}

	// notification is an EventsNotification or a TerminationInfo.
	notification struct {
		Events []event `json:"evNotifs"`
		Cause  string  `json:"termCause"`

		Subscription string `json:"evSubsUri"`
		Resource     string `json:"resUri"`
	}
	problemDetails struct {
		Status int    `json:"status"`
		Cause  string `json:"cause,omitempty"`
		Detail string `json:"detail,omitempty"`
	}
)

const (
	// failedAllocation also tells of a bearer that goes later (4.2.5.2).
	failedAllocation = "FAILED_RESOURCES_ALLOCATION"
	// With successfulAllocation as well, either outcome names a session whose answer was lost.
	successfulAllocation = "SUCCESSFUL_RESOURCES_ALLOCATION"
)

func describe(f policy.Flow, dnn, notifyURI string) appSessionContext {
	priority := fmt.Sprintf("PRIO_%d", f.Priority+1) // sixteen levels, as on Rx, but from 1
	r := requestData{
		Application: policy.Application, DNN: dnn, NotifyURI: notifyURI, Priority: priority, Features: "0",
		Subscription: subscription{Events: []event{{failedAllocation}, {successfulAllocation}}, NotifyURI: notifyURI},
		Components: map[string]mediaComponent{"1": {
			Number: 1, Type: "DATA", Uplink: bitRate(f.Uplink), Downlink: bitRate(f.Downlink()), Status: "ENABLED", Priority: priority,
			Flows: map[string]mediaSubComponent{"1": {Number: 1, Filters: f.Filters()}},
		}},
	}
	if addr := f.Device.Addr(); addr.Is4() {
		r.IPv4 = addr.String()
	} else {
		r.IPv6 = addr.String()
	}
	return appSessionContext{r}
}

// bitRate writes a BitRate of TS 29.571, in the largest unit that needs no fraction.
func bitRate(n int64) string {
	units := []string{"bps", "Kbps", "Mbps", "Gbps"}
	for len(units) > 1 && n%1000 == 0 {
		n, units = n/1000, units[1:]
	}
	return fmt.Sprintf("%d %s", n, units[0])
}
