"""The methods for traced arrays: functions of one mixture, whose memory is fixed in advance."""
