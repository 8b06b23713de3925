// Package manifest reads the file delivery manifest of TS 26.348 clause 5.6.
package manifest

import (
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"time"

	"example.com/flutecast/internal/loosejson"
	"example.com/flutecast/xmb"
)

// Limits on a manifest.
const (
	MaxBytes = 4 << 20
	maxFiles = 10000
)

type document struct {
	Files []entry `json:"FileList"`
}

type entry struct {
	URL              string  `json:"fileURL"`
	DisplayURL       string  `json:"fileDisplayURL"`
	EarliestFetch    uint32  `json:"fileEarliestFetchTime"`
	LatestFetch      uint32  `json:"fileLatestFetchTime"`
	Size             int64   `json:"fileSize"`
	TargetCompletion uint32  `json:"targetReceptionCompletionTime"`
	KeepUpdated      float64 `json:"keepUpdatedInterval"` // milliseconds
	Unicast          bool    `json:"unicastAvailability"`
	ByteRange        bool    `json:"byteRange"`
	ETag             string  `json:"ETag"`
	Repetitions      int     `json:"fileRepetition"`
	Priority         int     `json:"x-priority"`
}

// Parse returns the manifest's entries as those of a file-list. A relative
// fileURL is resolved against base, the manifest's own address. Ignored
// describes the keys that a manifest does not have.
func Parse(b []byte, base *url.URL) (files []xmb.File, ignored []string, err error) {
	v, err := loosejson.Parse(b)
	if err != nil {
		return nil, nil, err
	}
	ignored = loosejson.Unknown(reflect.TypeFor[document](), v)
	if files, err = entries(v, base); err != nil && len(ignored) > 0 { // a misspelt key is often why another is missing
		err = fmt.Errorf("%w (%s)", err, strings.Join(ignored, " | "))
	}
	return files, ignored, err
}

// Reword gives the properties in a message about a file-list the names that they have in a manifest.
func Reword(message string) string { return manifestNames.Replace(message) }

var manifestNames = strings.NewReplacer(
	"file-url", "fileURL", "file-display-url", "fileDisplayURL", "file-size", "fileSize",
	"file-earliest-fetch-time", "fileEarliestFetchTime", "file-latest-fetch-time", "fileLatestFetchTime",
	"keep-update-interval", "keepUpdatedInterval, in seconds", "file-repeatition-duration", "fileRepetition", "e-tag:", "ETag:",
)

func entries(v any, base *url.URL) ([]xmb.File, error) {
	var doc document
	if err := loosejson.Fill(&doc, v); err != nil {
		return nil, err
	}
	if doc.Files == nil {
		return nil, errors.New("FileList: is missing")
	}
	if len(doc.Files) > maxFiles {
		return nil, fmt.Errorf("FileList: is over the limit of %d entries", maxFiles)
	}
	files := make([]xmb.File, len(doc.Files))
	for i, e := range doc.Files {
		if resolved, err := base.Parse(e.URL); err == nil && e.URL != "" {
			e.URL = resolved.String()
		}
		files[i] = xmb.File{
			URL: e.URL, DisplayURL: e.DisplayURL, Size: e.Size,
			EarliestFetch: fromNTP(e.EarliestFetch), LatestFetch: fromNTP(e.LatestFetch), TargetCompletion: fromNTP(e.TargetCompletion),
			KeepUpdateInterval: e.KeepUpdated / 1000, Repetitions: e.Repetitions, Priority: e.Priority,
			UnicastAvailable: e.Unicast, ByteRange: e.ByteRange, ETag: e.ETag,
		}
		if fault, ok := errors.AsType[*xmb.Error](files[i].Validate()); ok {
			return nil, fmt.Errorf("FileList[%d]: %s", i, Reword(fault.Message))
		}
	}
	return files, nil
}

// fromNTP takes values with the top bit clear to be after 2036 (RFC 4330 section 3).
func fromNTP(seconds uint32) time.Time {
	const unixEpoch = 2208988800
	if seconds == 0 {
		return time.Time{}
	}
	wide := int64(seconds)
	if seconds < 1<<31 {
		wide += 1 << 32
	}
	return time.Unix(wide-unixEpoch, 0).UTC()
}
