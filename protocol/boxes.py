"""The sizes of sealed boxes, which is all that the coordinator needs to know of them."""

TAG_BYTES = 16
REQUEST_FIELDS = 5  # source to server: demand, price, anchor, weight, candidate
OFFER_FIELDS = 2  # server to source: flow, and the part of the candidate that it accepts
REQUEST_BYTES = 8 * REQUEST_FIELDS + TAG_BYTES
OFFER_BYTES = 8 * OFFER_FIELDS + TAG_BYTES
