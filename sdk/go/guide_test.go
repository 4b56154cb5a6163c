package backstitch_test

// The example in the guide.

import (
	"errors"
	"testing"
	"time"

	"backstitch"
)

type order struct {
	SKU      string `json:"sku" description:"What to reserve"`
	Quantity int    `json:"quantity,omitempty"`
}

func reserve(call *backstitch.Call, args order) (id int64, err error) {
	response, err := call.HTTP(backstitch.Request{
		Method: "POST",
		URL:    "https://shop.example.com/reservations",
		Header: map[string]string{"idempotency-key": call.IdempotencyKey},
		JSON:   args,
	})
	if response != nil && response.Status == 429 {
		return 0, &backstitch.Retry{Reason: err, After: 5 * time.Second}
	} else if err != nil {
		return 0, err
	}
	err = response.Decode(&id)
	return id, err
}

func TestReservesOrAsksToRetry(t *testing.T) {
	if id, err := reserve(answering(201, "17").Call(), order{SKU: "tea"}); id != 17 || err != nil {
		t.Errorf("got %d, %v", id, err)
	}
	_, err := reserve(answering(429, "").Call(), order{SKU: "tea"})
	if retry := new(backstitch.Retry); !errors.As(err, &retry) {
		t.Errorf("got %v", err)
	}
}
