package receiver

import (
	"testing"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

func TestStatsNameTheFileThatIsArriving(t *testing.T) {
	t.Parallel()
	const size = 40_000
	group := testenv.Group(t)
	l := listen(t, group, Config{})
	packets := record(t, sender.Config{}, prepared{}, files{"a": randomBytes(1, size), "b": randomBytes(2, size)})
	multicast(t, group, packets[:10])
	l.until(t, func() bool { return l.intake.receivedBytes > 0 })
	if s := l.Stats(); s.Current != "file:///a" || s.CurrentSize != size || s.CurrentBytes <= 0 || s.CurrentBytes >= size {
		t.Errorf("%+v", s)
	}
}
