package xmb

import (
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"strconv"
	"strings"

	"example.com/flutecast/internal/loosejson"
)

// Spellings that the standard's prose, or clients in the field, use in place of Annex B's.
var sessionAliases = map[string]string{
	"service-announcement-starttime": "service-announcement-start-time",
	"max-bitrate":                    "max-ingest-bitrate",
}

func foldedObject(v any) (loosejson.Object, error) {
	object, ok := v.(loosejson.Object)
	if !ok {
		return nil, errors.New("the body must be a JSON object")
	}
	return loosejson.FoldKeys(object)
}

// canonicalObject gives the keys of a resource the spelling and place of Annex B.
func canonicalObject(v any) (loosejson.Object, error) {
	object, err := foldedObject(v)
	if err != nil {
		return nil, err
	}
	for alias, name := range sessionAliases {
		if value, ok := object[alias]; ok && object[name] == nil {
			object[name] = value
		}
		delete(object, alias)
	}
	for _, name := range []string{"session-start", "session-stop", "service-announcement-start-time"} {
		// The schema allows a fraction, which the prose says is not significant.
		if number, ok := object[name].(json.Number); ok {
			if f, err := number.Float64(); err == nil {
				object[name] = json.Number(strconv.FormatFloat(math.Floor(f), 'f', 0, 64))
			}
		}
	}
	nestFilesSession(object)
	return object, nil
}

// nestFilesSession moves the properties that table 5.2.2.1-1 lists flat.
func nestFilesSession(session loosejson.Object) {
	for _, name := range loosejson.Keys(reflect.TypeFor[FilesSession]()) {
		value, flat := session[name]
		if !flat {
			continue
		}
		if session["files-session"] == nil {
			session["files-session"] = loosejson.Object{}
		}
		if files, ok := session["files-session"].(loosejson.Object); ok && files[name] == nil {
			files[name] = value
		}
		delete(session, name)
	}
}

// token returns the known value that text stands for, or else text. Annex B
// prints each value as a sentence that starts with the token and a colon.
func token[T ~string](text T, known ...T) T {
	head, _, _ := strings.Cut(string(text), ":")
	for _, value := range known {
		if strings.EqualFold(strings.TrimSpace(head), string(value)) {
			return value
		}
	}
	return text
}

func (s *Service) canonicalize() {
	s.AnnouncementMode = token(s.AnnouncementMode, AnnounceSACH, AnnounceProvider)
}

func (s *Session) canonicalize() {
	s.Type = token(s.Type, TypeFiles)
	if s.Files != nil {
		s.Files.IngestMode = token(s.Files.IngestMode, IngestPull, IngestPush)
	}
	if d := s.Delivery; d != nil {
		d.Profile, d.FEC, d.Rate = strings.ToLower(d.Profile), strings.ToLower(d.FEC), strings.ToLower(d.Rate)
		if d.Carousel != nil {
			d.Carousel.Mode = token(d.Carousel.Mode, CarouselNone, CarouselBackToBack, CarouselScheduled)
		}
	}
}

// decodeReply reads what a BM-SC answered, as leniently as a request is read.
func decodeReply(body []byte, into any) error {
	v, err := loosejson.Parse(body)
	if err != nil {
		return err
	}
	if list, ok := v.([]any); ok {
		for i := range list {
			if list[i], err = canonicalObject(list[i]); err != nil {
				return err
			}
		}
	} else if v, err = canonicalObject(v); err != nil {
		return err
	}
	if err := loosejson.Fill(into, v); err != nil {
		return err
	}
	target := reflect.ValueOf(into)
	canonicalize(target)
	if list := target.Elem(); list.Kind() == reflect.Slice {
		for i := range list.Len() {
			canonicalize(list.Index(i).Addr())
		}
	}
	return nil
}

func canonicalize(pointer reflect.Value) {
	if resource, ok := reflect.TypeAssert[interface{ canonicalize() }](pointer); ok {
		resource.canonicalize()
	}
}
